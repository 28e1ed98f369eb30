"""One row of each design sinogram, over the gantry's angle."""

import numpy as np
from markupsafe import Markup

from ffmservice.core.arrays import Array
from ffmservice.report.charts import WIDTH, Panel, colour_bar, figure
from ffmservice.report.scales import WARM, Scale, from_zero, logarithmic, ratio, ratio_scale
from ffmservice.report.subject import Subject

_LEFT = 46
_GAP = 30
_HEIGHT = 110
_MOST_COLUMNS = 1200


def sinogram_figure(subject: Subject) -> Markup:
    """Above, what the design weighs; below, its answer."""
    fields, row = subject.plan.fields, subject.row
    passed, cost, roi = (
        fields[name][:, row] for name in ("transmission", "dose_per_photon", "roi_weight")
    )
    roi = 100 * roi / max(float(roi.max()), 1e-30)
    ours, theirs = (
        subject.per_frame_and_mm2(name)[:, row] for name in ("fluence", "conventional_fluence")
    )
    inside = subject.through_patient[:, row]
    fluence, relative = fluence_scale(np.append(ours[inside], theirs)), ratio(ours, theirs)
    above = [
        ("Transmission ρ", passed, logarithmic(passed, 5, "Share of photons that pass (log)")),
        ("Dose cost c", cost, from_zero(cost.max(), "Effective dose", "mSv/photon", WARM)),
        ("ROI", roi, from_zero(100, "Voxel weights on the ray", "% of most")),
    ]
    below = [
        ("Fluence, this plan", ours, fluence),
        ("Fluence, conventional", theirs, fluence),
        ("Plan ÷ conventional", relative, ratio_scale(relative)),
    ]
    width = (WIDTH - _LEFT - 2 * _GAP - 12) / 3
    angles, parts = subject.angle_scale(5), []
    for top, panels in ((18, above), (_HEIGHT + 118, below)):
        for index, (title, values, scale) in enumerate(panels):
            left = _LEFT + index * (width + _GAP)
            panel = Panel(left, top, width, _HEIGHT, angles, subject.detector_scale)
            parts += [panel.image(over_angle(values, scale)), panel.axes(title, y=index == 0)]
            if scale is not fluence:
                parts.append(colour_bar(scale, left, panel.bottom + 38, width))
    return figure(
        "Sinograms of transmission, dose cost, ROI and fluence",
        panel.bottom + 78,
        *parts,
        colour_bar(fluence, _LEFT, panel.bottom + 38, 2 * width + _GAP),
    )


def fluence_scale(values: Array) -> Scale:
    return logarithmic(values, 3, "Fluence (photons/mm² in a frame, log)")


def over_angle(values: Array, scale: Scale) -> Array:
    """[views or frames, n] as pixels, with the first of n at the bottom."""
    if len(values) > _MOST_COLUMNS:
        edges = np.arange(_MOST_COLUMNS + 1) * len(values) // _MOST_COLUMNS
        values = np.add.reduceat(values, edges[:-1]) / np.diff(edges)[:, None]
    return scale.colours(values.T[::-1])

"""The settings sheet's picture: the field on the patient, beside the shipped protocol's."""

import numpy as np
from markupsafe import Markup

from ffmservice.core.arrays import Array
from ffmservice.geometry.acquisition import Acquisition
from ffmservice.planning.model.placement import always_seen, cylinder_mm, scanned_z_mm
from ffmservice.report.charts import WIDTH, Panel, figure, legend
from ffmservice.report.markup import element, group, path_data
from ffmservice.report.scales import Scale
from ffmservice.report.slices import Slice, orthogonal_slices
from ffmservice.report.subject import Subject

_LEFT = 46
_SIZE = 270
_SPARE_MM = 30.0
_ARC_SHARE = 0.86
_END_GAP_DEG = 4.0


def field_figure(subject: Subject, shipped: Acquisition) -> Markup:
    """Across the patient with the source's path, and along the patient."""
    ours = subject.acquisition
    body_mm = float(cylinder_mm(ours, subject.body_points_mm)[1].max())
    widest_mm = max(each.scanner.field_of_view_mm for each in (ours, shipped)) / 2
    half_mm = (max(body_mm, widest_mm) + _SPARE_MM / 2) / _ARC_SHARE
    across, along, up = ours.gantry_axes
    isocenter_mm = np.array(ours.isocenter_mm)
    x, y = Scale(-half_mm, half_mm, "Room X (mm)"), Scale(-half_mm, half_mm, "Room Z (mm)")
    center_mm = isocenter_mm + (subject.focus_mm - isocenter_mm) @ along * along
    room = Slice("Seen from the foot of the couch", center_mm, across, up, x, y)

    low, high = (corner.copy() for corner in subject.box_mm)
    ends_mm = np.r_[scanned_z_mm(ours), scanned_z_mm(shipped)]
    low[2], high[2] = ends_mm.min() - 2 * _SPARE_MM, ends_mm.max() + 2 * _SPARE_MM
    low[0] = min(low[0], isocenter_mm[0] - widest_mm - _SPARE_MM / 2)
    high[0] = max(high[0], isocenter_mm[0] + widest_mm + _SPARE_MM / 2)
    coronal = orthogonal_slices(subject.focus_mm, low, high)[1]
    left = 2 * _LEFT + _SIZE + 14
    per_mm = min((WIDTH - left - 8) / coronal.size_mm[0], _SIZE / coronal.size_mm[1])

    parts = []
    for cut, panel in (
        (room, room.panel(_LEFT, 18, _SIZE / 2 / half_mm)),
        (coronal, coronal.panel(left, 18, per_mm)),
    ):
        fields = (
            cut.outline(panel, _seen(scan, cut), 0.5, kind)
            for scan, kind in ((shipped, "conventional on-dark"), (ours, "seen"))
        )
        layers = [cut.ct_image(panel, subject.ct), *fields, cut.region(panel, subject.roi)]
        layers += [cut.cross(panel, isocenter_mm), cut.compass(panel)]
        if cut is room and not subject.is_helix:
            layers.append(_source_path(ours, panel))
        parts += [panel.clipped(*layers), panel.axes(cut.title)]
    keys = [("This plan’s field", "seen"), ("Shipped field", "conventional"), ("ROI", "roi")]
    keys += [("The kV source’s path, from the dot", "path")] * (not subject.is_helix)
    return figure(
        "The field of view on the patient", _SIZE + 68, *parts, legend(_LEFT, _SIZE + 62, keys)
    )


def _seen(acquisition: Acquisition, cut: Slice) -> Array:
    """Blurred a little, so that its outline has no stairs."""
    seen = np.pad(always_seen(acquisition, cut.points_mm).astype(np.float32), 1, "edge")
    seen = seen[:-2] + seen[1:-1] + seen[2:]
    return (seen[:, :-2] + seen[:, 1:-1] + seen[:, 2:]) / 9


def _source_path(acquisition: Acquisition, panel: Panel) -> Markup:
    """A dot where it starts and an arrow where it stops, which a full turn keeps apart."""
    protocol = acquisition.scanner.protocol
    arc_deg = np.clip(protocol.arc_deg, _END_GAP_DEG - 360, 360 - _END_GAP_DEG)
    angles = np.radians(protocol.start_angle_deg + np.linspace(0, arc_deg, 90))
    radius_mm = _ARC_SHARE * panel.x.end
    x, y = panel.across(radius_mm * np.sin(angles)), panel.down(radius_mm * np.cos(angles))
    heading_deg = np.degrees(np.arctan2(y[-1] - y[-2], x[-1] - x[-2]))
    turn = f"translate({x[-1]:.1f} {y[-1]:.1f}) rotate({heading_deg:.0f})"
    return group(
        element("path", d=path_data(x, y), kind="line path"),
        element("circle", cx=x[0], cy=y[0], r=3.5, kind="source"),
        element("path", d="M2,0l-10,-4.5v9z", transform=turn, kind="source"),
        id="source-path",
    )

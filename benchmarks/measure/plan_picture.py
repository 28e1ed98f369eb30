"""Draws docs/images/plan.png again: a phantom's wedge plan beside its conventional scan."""

from pathlib import Path

import numpy as np
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure as Drawing

from benchmarks.figures import Figure
from ffmservice import Grid, PlanOptions, Volume, plan
from ffmservice.geometry.resampling import resample
from ffmsim.phantoms import phantom

PICTURE = Path(__file__).resolve().parents[2] / "docs" / "images" / "plan.png"
_SCANS = {"conventional_": "Conventional scan", "": "Wedge plan"}
_TARGET_COLOUR = "#00e5ff"


def run():
    case = phantom("thorax")
    # With the body centred, the target crosses the detector as the gantry turns.
    centre_mm = 0, 0, case.isocenters[0].position_mm[2]
    draw(
        case, plan(case, PlanOptions(roi="PTV", scanner="truebeam-thorax", isocenter_mm=centre_mm))
    )
    yield Figure("docs/images/plan.png", PICTURE.stat().st_size / 1024, "KiB", at_most=300)


def draw(case, planned):
    drawing = Drawing(figsize=(9, 6.6), layout="constrained")
    above, below = drawing.subplots(2, 2, sharey="row")
    shown = _sinograms(above, planned.fields)
    drawing.colorbar(shown, ax=above, label="Fluence (photons in a bin)")
    drawing.colorbar(_dose_maps(below, case, planned), ax=below, label="Dose (mGy)", extend="max")
    drawing.savefig(PICTURE, dpi=100)


def _sinograms(panels, fields):
    row = fields["roi_weight"].sum(axis=(0, 2)).argmax()
    weight, most = fields["roi_weight"][:, row], fields["fluence"][:, row].max()
    placed = {"extent": (0, weight.shape[1], 0, 360), "origin": "lower"}
    for panel, (prefix, title) in zip(panels, _SCANS.items(), strict=True):
        fluence, scale = fields[f"{prefix}fluence"][:, row], LogNorm(most / 100, most)
        shown = panel.imshow(fluence, "cividis", scale, aspect="auto", **placed)
        panel.contour(weight, [weight.max() / 4], colors=_TARGET_COLOUR, linewidths=1, **placed)
        panel.set(title=title, xlabel="Bin across the detector", yticks=range(0, 361, 90))
    panels[0].set_ylabel("Gantry's turn (degrees)")
    return shown


def _dose_maps(panels, case, planned):
    fields, z_mm = planned.fields, case.isocenters[0].position_mm[2]
    x_mm, y_mm, _ = case.ct.grid.corners_mm().mean(axis=0)
    axial = Grid.centered((1, 150, 200), 2, (x_mm, y_mm, z_mm))
    dose_grid = Grid(fields["dose_mgy"].shape, fields["dose_affine"])
    maps = [resample(Volume(fields[f"{prefix}dose_mgy"], dose_grid), axial)[0] for prefix in _SCANS]
    hu, scale = resample(case.ct, axial, -1000)[0], Normalize(0, np.percentile(maps, 99))
    for panel, dose_mgy in zip(panels, maps, strict=True):
        shown = panel.imshow(dose_mgy, "inferno", scale)
        panel.contour(hu, [-400], colors="white", linewidths=0.5, linestyles="solid")
        panel.contour(resample(planned.roi, axial)[0], [0.5], colors=_TARGET_COLOUR, linewidths=1)
        panel.set_axis_off()
    return shown

"""Figures of the patient: anatomy, sensitivity, and two scans' maps side by side."""

from collections.abc import Callable

import numpy as np
from markupsafe import Markup

from ffmservice.core.arrays import Array
from ffmservice.geometry.grid import Volume
from ffmservice.planning.model.placement import always_seen
from ffmservice.report.charts import WIDTH, Panel, colour_bar, figure, legend
from ffmservice.report.markup import group, text
from ffmservice.report.scales import (
    COOL,
    WARM,
    Scale,
    from_zero,
    logarithmic,
    ratio,
    ratio_scale,
)
from ffmservice.report.slices import CT_WINDOW, Slice, orthogonal_slices
from ffmservice.report.subject import Pair, Subject

_LEFT = 46
_GAP = 10
_TALLEST_CUT = 165
_TALLEST_PAIR = 320
_SKIN_AND_LUNG_HU = -450.0


def anatomy_figure(subject: Subject, sensitivity_unit: str) -> Markup:
    """Three planes of the CT with the ROI, and below them the same planes of the sensitivity."""
    low, high = (corner.copy() for corner in subject.box_mm)
    growth_mm = max(0.0, high[1] - low[1] - (high[2] - low[2])) / 2
    low[2], high[2] = low[2] - growth_mm, high[2] + growth_mm
    cuts = orthogonal_slices(subject.focus_mm, low, high)
    widths_mm, heights_mm = np.array([cut.size_mm for cut in cuts]).T
    per_mm = min((WIDTH - 3 * _LEFT - 14) / widths_mm.sum(), _TALLEST_CUT / heights_mm.max())
    lefts = _LEFT + np.r_[0, np.cumsum(per_mm * widths_mm + _LEFT + 4)[:-1]]
    row_height = per_mm * heights_mm.max() + 98
    volume = subject.plan.sensitivity
    maps = [_in_body(subject, cut, volume) for cut in cuts]
    scale = logarithmic(_joined(maps), 2.5, f"Sensitivity ({sensitivity_unit})", WARM)
    parts = []
    for cut, left, values in zip(cuts, lefts, maps, strict=True):
        upper, lower = cut.panel(left, 18, per_mm), cut.panel(left, 18 + row_height, per_mm)
        seen = always_seen(subject.acquisition, cut.points_mm).astype(float)
        field = cut.outline(upper, seen, 0.5, "field")
        isocenter = cut.cross(upper, np.array(subject.acquisition.isocenter_mm))
        parts += [
            _annotated(subject, cut, upper, cut.ct_image(upper, subject.ct), field, isocenter),
            _annotated(subject, cut, lower, _wash(subject, cut, lower, scale.colours(values))),
            upper.axes(cut.title),
            lower.axes(cut.title),
        ]
    keys = ("ROI", "roi"), ("Seen in every view", "field")
    return figure(
        "The CT with the ROI, and the sensitivity, in three planes",
        2 * row_height,
        *parts,
        colour_bar(CT_WINDOW, _LEFT, row_height - 42, 300),
        legend(400, row_height - 32, keys),
        text(612, row_height - 32, "+  Isocentre"),
        colour_bar(scale, _LEFT, 2 * row_height - 42, 300),
    )


def dose_figure(subject: Subject) -> Markup:
    def scale(values: Array) -> Scale:
        return from_zero(_percentile(values, 99.8), "Absorbed dose", "mGy", WARM)

    return _comparison(subject, subject.dose_mgy, "Absorbed dose", scale)


def noise_figure(subject: Subject) -> Markup:
    def scale(values: Array) -> Scale:
        return from_zero(_percentile(values, 98), "Predicted noise", "HU", COOL)

    return _comparison(subject, subject.noise_hu, "Predicted noise", scale)


def _comparison(
    subject: Subject, pair: Pair, name: str, scale_of: Callable[[Array], Scale]
) -> Markup:
    """Axial over coronal; the plan, its baseline, and their ratio."""
    cuts = subject.map_cuts
    maps = [[_in_body(subject, cut, each) for each in (pair.plan, pair.baseline)] for cut in cuts]
    shared = scale_of(_joined([*maps[0], *maps[1]]))
    relative = ratio_scale(_joined([ratio(*each) for each in maps]), subject.baseline)
    per_mm = min(
        (WIDTH - _LEFT - 2 * _GAP - 8) / 3 / cuts[0].size_mm[0],
        _TALLEST_PAIR / sum(cut.size_mm[1] for cut in cuts),
    )
    width = per_mm * cuts[0].size_mm[0]
    parts, top = [], 18.0
    for cut, (ours, theirs) in zip(cuts, maps, strict=True):
        columns = {
            "This plan": shared.colours(ours),
            subject.baseline.capitalize(): shared.colours(theirs),
            relative.label: relative.colours(ratio(ours, theirs)),
        }
        for index, (title, colours) in enumerate(columns.items()):
            panel = cut.panel(_LEFT + index * (width + _GAP), top, per_mm)
            parts.append(_annotated(subject, cut, panel, _wash(subject, cut, panel, colours)))
            parts.append(panel.axes(title * (cut is cuts[0]), x=cut is cuts[1], y=index == 0))
        top = panel.bottom + _GAP
    return figure(
        f"{name} of this plan and of the {subject.baseline} scan, and their ratio",
        top + 68,
        *parts,
        colour_bar(shared, _LEFT, top + 28, 2 * width),
        colour_bar(relative, panel.left + _GAP, top + 28, width - _GAP),
    )


def _in_body(subject: Subject, cut: Slice, volume: Volume) -> Array:
    if volume.grid.shape == subject.body.grid.shape and np.allclose(
        volume.grid.affine, subject.body.grid.affine
    ):
        # Or else the air's zeros would dim the skin.
        volume = Volume(np.where(subject.body.values, volume.values, np.nan), volume.grid)
    return np.where(cut.sample(subject.body) >= 0.5, cut.sample(volume), np.nan)


def _wash(subject: Subject, cut: Slice, panel: Panel, colours: Array) -> Markup:
    """Opaque, so that a colour means the same everywhere; thin lines recall the anatomy."""
    grey = np.nan_to_num(CT_WINDOW.share(cut.sample(subject.ct))).clip(0, 1)
    dimmed = (127 * grey).astype(np.uint8)[..., None]
    image = panel.image(np.where(colours[..., 3:] > 0, colours[..., :3], dimmed))
    return group(image, cut.edge(panel, subject.ct, _SKIN_AND_LUNG_HU, "edge"))


def _annotated(subject: Subject, cut: Slice, panel: Panel, *layers: str) -> Markup:
    return panel.clipped(*layers, cut.region(panel, subject.roi), cut.compass(panel))


def _joined(maps: list[Array]) -> Array:
    return np.concatenate([each[np.isfinite(each)] for each in maps])


def _percentile(values: Array, percent: float) -> float:
    return float(np.percentile(values, percent)) if values.size else 0.0

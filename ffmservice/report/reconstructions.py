"""The simulator's images, pixel for pixel, since interpolation would hide their noise."""

import numpy as np
from markupsafe import Markup

from ffmservice.core.arrays import Array
from ffmservice.geometry.grid import Volume
from ffmservice.report.charts import WIDTH, colour_bar, figure
from ffmservice.report.scales import GREY, Scale, from_zero
from ffmservice.report.slices import CT_WINDOW, Slice
from ffmservice.report.subject import Subject
from ffmservice.report.verification import Images

_LEFT = 46
_GAP = 10
_TALLEST = 210
_SOFT_TISSUE = Scale(-250.0, 250.0, CT_WINDOW.label, GREY)


def reconstruction_figure(subject: Subject, images: Images) -> Markup:
    """One noisy scan under each exposure beside the truth, and the noise over all the repeats."""
    cut = Slice.of(images.grid, np.array(subject.acquisition.isocenter_mm))
    per_mm = min((WIDTH - _LEFT - 2 * _GAP - 8) / 3 / cut.size_mm[0], _TALLEST / cut.size_mm[1])
    width, height = per_mm * np.array(cut.size_mm)
    imaged = images.weighted > 0
    noise = np.where(imaged, [images.plan_noise_hu, images.conventional_noise_hu], np.nan)
    top_hu = np.nanpercentile(noise, 98) if imaged.any() else 0.0
    noise_scale = from_zero(float(top_hu), "Measured noise", "HU")
    rows: list[tuple[Scale, dict[str, Array]]] = [
        (
            _SOFT_TISSUE,
            {
                "This plan": images.plan_hu,
                "Conventional": images.conventional_hu,
                "The simulated patient": images.truth_hu,
            },
        ),
        (noise_scale, {"Noise, this plan": noise[0], "Noise, conventional": noise[1]}),
    ]
    parts, top = [], 18.0
    for scale, columns in rows:
        if not subject.is_modulated:
            columns = {key: each for key, each in columns.items() if "conv" not in key.lower()}
        for index, (title, values) in enumerate(columns.items()):
            panel = cut.panel(_LEFT + index * (width + _GAP), top, per_mm)
            pixels = scale.colours(np.where(imaged, values, np.nan))[..., :3]
            roi = cut.region(panel, Volume(images.roi[None], images.grid))
            parts.append(panel.clipped(panel.image(pixels, "cells"), roi, cut.compass(panel)))
            parts.append(panel.axes(title, y=index == 0))
        parts.append(colour_bar(scale, _LEFT, top + height + 38, 2 * width + _GAP))
        top += height + 100
    return figure("Simulated reconstructions, and their measured noise", top - 22, *parts)

"""Repeated scans under one exposure."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ffmservice.core.arrays import Array
from ffmservice.core.progress import Progress, part
from ffmservice.geometry.grid import Grid
from ffmservice.physics.materials import WATER_PER_MM
from ffmsim.scanner.exposure import Exposure
from ffmsim.scanner.imaging import hounsfield, reconstructor
from ffmsim.scanner.scan import Physics, ProjectedPatient
from ffmsim.verification.points import Points, values_at
from ffmsim.verification.statistics import Estimate, weighted_variance

_MOST_VALUES_AT_ONCE = 2**26


@dataclass(frozen=True, eq=False)
class Measurement:
    """Images are in HU."""

    weighted: Array
    """[points, repeats], over the contrast."""
    facts: dict[str, object]
    images: dict[str, Array]


def measure(
    subject: ProjectedPatient,
    exposure: Exposure,
    physics: Physics,
    reconstruction: str,
    points: Points,
    slices: Mapping[str, Grid],
    repeats: int,
    seed: int,
    progress: Progress,
) -> Measurement:
    """`subject` must have been given an insert in the ROI, by which the contrast is measured."""
    scan = subject.expose(exposure, physics)
    fdk = reconstructor(scan, reconstruction)

    def corrected(signal_kev: Array) -> Array:
        return scan.line_integrals(signal_kev, correct_scatter=False)

    noise_free = np.empty((*scan.geometry.shape, 4), np.float32)
    noise_free[..., 0] = corrected(scan.primary_kev)
    noise_free[..., 1] = corrected(subject.primary_with_insert(exposure, physics))
    noise_free[..., 2] = noise_free[..., 0] + np.float32(WATER_PER_MM) * subject.insert_mm
    noise_free[..., 3] = corrected(scan.primary_kev + scan.scatter_kev)
    clean, with_insert, ideally, with_scatter = hounsfield(
        fdk.at(points.roi_mm, noise_free, part(progress, 0.1, 0.2)).T.astype(float)
    )
    del noise_free
    contrast = float(np.mean(with_insert - clean) / np.mean(ideally - clean))

    groups = [points.weighted_mm, points.roi_mm]
    groups += [grid.centers_mm().reshape(-1, 3) for grid in slices.values()]
    everywhere_mm = np.concatenate(groups)
    at_once = int(np.clip(_MOST_VALUES_AT_ONCE // scan.air_kev.size, 1, 16))
    batches = np.array_split(np.arange(repeats), -(-repeats // at_once))
    found = []
    for index, batch in enumerate(batches):
        start, end = 0.2 + 0.8 * (index + np.array([0.4, 1])) / len(batches)
        sinograms = scan.noisy_line_integrals((seed, index), len(batch))
        found.append(hounsfield(fdk.at(everywhere_mm, sinograms, part(progress, start, end))))
    weighted, roi, *pictures = np.split(np.hstack(found), np.cumsum([len(g) for g in groups[:-1]]))

    truth = hounsfield(values_at(subject.attenuation, points.roi_mm))
    bias = Estimate.mean_of(roi.mean(axis=0, dtype=float) - truth.mean())
    facts = {
        **_noise("noise", weighted / contrast, points.weights),
        **_noise("roi_noise", roi / contrast, np.ones(len(roi))),
        "roi_bias_hu": bias.value,
        "roi_bias_interval_hu": bias.interval,
        "roi_rms_bias_hu": float(np.sqrt(np.mean((clean - truth) ** 2))),
        "roi_bias_without_scatter_correction_hu": float(np.mean(with_scatter - truth)),
        "contrast": contrast,
    }
    images = {}
    for (name, grid), picture in zip(slices.items(), pictures, strict=True):
        images[f"{name}_hu"] = picture[:, 0].reshape(grid.shape[1:])
        images[f"{name}_noise_hu"] = picture.std(axis=1, ddof=1).reshape(grid.shape[1:]) / contrast
    return Measurement(weighted / contrast, facts, images)


def _noise(name: str, images: Array, weights: Array) -> dict[str, object]:
    variance = weighted_variance(images, weights)
    return {
        f"{name}_hu": variance.value**0.5,
        f"{name}_interval_hu": np.sqrt(variance.positive_interval).tolist(),
    }

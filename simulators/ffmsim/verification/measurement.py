"""Repeated scans under one exposure."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ffmservice.core.arrays import Array
from ffmservice.core.progress import Progress, part
from ffmservice.geometry.grid import Grid
from ffmservice.physics.contrast import ContrastTask
from ffmservice.physics.materials import HU_PER_ATTENUATION, WATER_PER_MM
from ffmservice.reconstruction.fdk import Fdk
from ffmsim.scanner.bone import bone_offsets
from ffmsim.scanner.exposure import Exposure
from ffmsim.scanner.imaging import hounsfield, reconstructor
from ffmsim.scanner.scan import ProjectedPatient, SimulatedScan
from ffmsim.verification.detectability import Sphere, d_prime
from ffmsim.verification.points import Points, values_at
from ffmsim.verification.settings import VerifySettings
from ffmsim.verification.statistics import Estimate, weighted_variance

_MOST_VALUES_AT_ONCE = 2**26
_FEW_POINTS = 4000
"""Enough for what has no noise, or is paired with the same noise."""


@dataclass(frozen=True, eq=False)
class Study:
    """What is the same for all the scans that are compared."""

    settings: VerifySettings
    reconstruction: str
    task: ContrastTask
    points: Points
    slices: Mapping[str, Grid]
    lesion: Sphere | None


class Noise(NamedTuple):
    """In one region."""

    images: Array
    """[points, repeats], in HU over the contrast."""
    weights: Array
    electronic_share: float
    """Of the weighted variance."""


@dataclass(frozen=True, eq=False)
class Measurement:
    """Images are in HU."""

    weighted: Noise
    roi: Noise
    scatter_error: float
    facts: dict[str, Any]
    images: dict[str, Array]


def measure(
    subject: ProjectedPatient, exposure: Exposure, study: Study, progress: Progress
) -> Measurement:
    """`subject` must have been given an insert in the ROI, by which the contrast is measured."""
    settings, points, lesion = study.settings, study.points, study.lesion
    template_mm = lesion.template_points_mm(settings.pixel_mm) if lesion else np.empty((0, 3))
    scan = subject.expose(
        exposure, settings.physics, settings.histories, settings.seed, part(progress, 0, 0.2)
    )
    fdk = reconstructor(scan, study.reconstruction)

    def corrected(signal_kev: Array) -> Array:
        return scan.line_integrals(signal_kev, correct_scatter=False)

    seen = subject.relative_contrast(exposure, settings.physics, study.task, scan.primary_kev)
    plain = corrected(scan.primary_kev)
    # Like the mean scatter, the bone's correction is the same in all repeats.
    offsets = bone_offsets(scan, plain)

    def image(points_mm: Array, *sinograms: Array) -> Array:
        stacked = np.stack(sinograms, axis=-1)
        stacked += offsets[..., None]
        return hounsfield(fdk.at(points_mm, stacked).T.astype(float))

    progress("Reconstructing", 0.3)
    few = points.thinned(_FEW_POINTS, _FEW_POINTS)
    insert = np.float32(WATER_PER_MM) * subject.insert_mm
    clean, with_insert, ideally, with_scatter = image(
        few.roi_mm,
        plain,
        corrected(scan.primary_kev * np.exp(-seen * insert)),
        plain + insert,
        corrected(scan.primary_kev + scan.scatter_kev),
    )
    contrast = float(np.mean(with_insert - clean) / np.mean(ideally - clean))
    template = np.empty(0)
    if lesion:
        added = lesion.paths_mm(scan.geometry) * np.float32(lesion.contrast_hu / HU_PER_ATTENUATION)
        pair = image(template_mm, plain, corrected(scan.primary_kev * np.exp(-seen * added)))
        template = (pair[1] - pair[0]) / HU_PER_ATTENUATION

    groups = [points.weighted_mm, points.roi_mm]
    groups += [grid.centers_mm().reshape(-1, 3) for grid in study.slices.values()]
    everywhere_mm = np.concatenate(groups)
    at_once = 2 ** int(np.log2(np.clip(_MOST_VALUES_AT_ONCE // scan.air_kev.size, 1, 16)))
    batches = [min(at_once, left) for left in range(settings.repeats, 0, -at_once)]
    found, responses = [], []
    for index, batch in enumerate(batches):
        start, end = 0.4 + 0.6 * (index + np.array([0.4, 1])) / len(batches)
        sinograms = scan.noisy_line_integrals((settings.seed, index), batch)
        sinograms += offsets[..., None]
        found.append(hounsfield(fdk.at(everywhere_mm, sinograms, part(progress, start, end))))
        if lesion:
            responses.append(fdk.responses(template_mm, template, sinograms))
    weighted, roi, *pictures = np.split(np.hstack(found), np.cumsum([len(g) for g in groups[:-1]]))

    shares = _electronic_shares(scan, fdk, few, settings.seed)
    noise = Noise(weighted / contrast, points.weights, shares[0])
    roi_noise = Noise(roi / contrast, np.ones(len(roi)), shares[1])
    truth, few_truth = (
        hounsfield(values_at(subject.attenuation, some.roi_mm)) for some in (points, few)
    )
    bias = Estimate.mean_of(roi.mean(axis=0, dtype=float) - truth.mean())
    facts = {
        **_noise("noise", noise),
        **_noise("roi_noise", roi_noise),
        "electronic_share": noise.electronic_share,
        "roi_bias_hu": bias.value,
        "roi_bias_interval_hu": bias.interval,
        "roi_rms_bias_hu": float(np.sqrt(np.mean((clean - few_truth) ** 2))),
        "roi_bias_without_scatter_correction_hu": float(np.mean(with_scatter - few_truth)),
        "truncated_views": float(fdk.truncated(plain).mean()),
        "contrast": contrast,
    }
    if lesion and template.any():
        detected = d_prime(float(template @ template), np.hstack(responses))
        facts |= {"d_prime": detected.value, "d_prime_interval": detected.positive_interval}
    elif lesion:
        facts |= {"d_prime": 0.0, "d_prime_interval": [0.0, 0.0]}
    images = {}
    for (name, grid), picture in zip(study.slices.items(), pictures, strict=True):
        images[f"{name}_hu"] = picture[:, 0].reshape(grid.shape[1:])
        images[f"{name}_noise_hu"] = picture.std(axis=1, ddof=1).reshape(grid.shape[1:]) / contrast
    return Measurement(noise, roi_noise, scan.scatter_error, facts, images)


def _electronic_shares(
    scan: SimulatedScan, fdk: Fdk, points: Points, seed: int
) -> tuple[float, float]:
    """Of the weighted variance and the ROI's, from images of each kind of noise alone."""
    if not scan.electronic_variance.any():
        return 0.0, 0.0
    electronic = scan.electronic_variance[:, None, None]
    whole = scan.quantum_variance + electronic
    # The logarithm's noise stops growing where a ray is dark.
    draws = np.random.default_rng(seed).standard_normal(whole.shape, np.float32)
    draws /= np.sqrt(np.maximum(scan.primary_kev**2, whole))
    noises = np.stack([draws * np.sqrt(electronic), draws * np.sqrt(whole)], axis=-1)
    weights = points.weights
    points_mm = np.concatenate([points.weighted_mm, points.roi_mm])
    squares = fdk.at(points_mm, noises).astype(float) ** 2
    weighted, roi = weights @ squares[: len(weights)], squares[len(weights) :].sum(axis=0)
    return float(weighted[0] / weighted[1]), float(roi[0] / roi[1])


def _noise(name: str, noise: Noise) -> dict[str, object]:
    variance = weighted_variance(noise.images, noise.weights)
    return {
        f"{name}_hu": variance.value**0.5,
        f"{name}_interval_hu": np.sqrt(variance.positive_interval).tolist(),
    }

"""The plan against its baselines, by their simulated doses at equal noise."""

import json
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ffmservice import Plan
from ffmservice.core.arrays import Array
from ffmservice.core.errors import InputError
from ffmservice.core.progress import Progress, part, silent
from ffmservice.core.threads import one_blas_thread
from ffmservice.devices.program import Program
from ffmservice.export.reconstructor import refined
from ffmservice.geometry.acquisition import Binning
from ffmservice.geometry.grid import Grid, Volume
from ffmsim.scanner.dose import weighted_doses
from ffmsim.scanner.exposure import Exposure, sampling, with_pixels_of
from ffmsim.scanner.imaging import hounsfield
from ffmsim.scanner.scan import ProjectedPatient
from ffmsim.verification.detectability import Sphere
from ffmsim.verification.measurement import Measurement, Study, measure
from ffmsim.verification.points import Points, slices, values_at
from ffmsim.verification.settings import VerifySettings
from ffmsim.verification.statistics import dose_factor, variance_ratio

FORMAT_VERSION = 1
VERIFICATION_FILES = ("verification.json", "verification.npz")

_SCANS = ("plan", "conventional", "protocol", "uniform", "shipped")
_INSERT_DENSITY = 0.02
_FEW_POINTS = 5000
_MOST_SHORTFALL = 0.25
_MOST_EXTRA_BIAS_HU = 10.0


class _Scan(NamedTuple):
    """At the dose at which it was taken."""

    spent: float
    """What the plan's budget counts: the effective dose, or the user's own weighting."""
    relative_error: float
    msv: float
    error_msv: float
    measured: Measurement


@dataclass(frozen=True, eq=False)
class Verification:
    """What verification.json and verification.npz hold."""

    summary: dict[str, Any]
    images: dict[str, Any]

    def save(self, folder: Path) -> None:
        text = json.dumps(self.summary, indent=2, allow_nan=False)
        (folder / VERIFICATION_FILES[0]).write_text(text + "\n", encoding="utf-8")
        if self.images:
            np.savez(folder / VERIFICATION_FILES[1], format_version=FORMAT_VERSION, **self.images)


@one_blas_thread()
def verify(
    plan: Plan,
    settings: VerifySettings | None = None,
    *,
    delivered: Program | None = None,
    patient: Volume | None = None,
    shipped: Program | None = None,
    progress: Progress = silent,
) -> Verification:
    """Measure a plan's gain, by scanning the patient again and again under it and its baselines.

    Args:
        plan: The plan.
        settings: The repeats, the baselines, the physics and the set-up error.
        delivered: The program as it was read back, to be scanned in place of the plan's.
        patient: The true CT in the plan's coordinates, where the plan was made from a pilot.
        shipped: A scan on any geometry, which replaces the plan's baseline of that name.
        progress: Called with a stage and the share that is done. If it raises, the work ends.

    Returns:
        The `summary` of verification.json and the `images` of verification.npz.

    Raises:
        InputError: The scan gives the patient no dose (SCAN_EMPTY), or the lesion spans too many
            pixels (LESION_TOO_LARGE).
    """
    settings, table = settings or VerifySettings(), plan.options.table
    acquisition = plan.program.acquisition
    place = acquisition.isocenter_mm, acquisition.patient_position
    today, moved = (
        settings.setup.patient(patient or plan.ct, *place),
        settings.setup.transform(*place),
    )
    voxel_weights, roi, *sensitivities = (
        volume.moved(moved)
        for volume in (plan.voxel_weights, plan.roi, plan.sensitivity, plan.effective_sensitivity)
    )
    points = Points.drawn(acquisition, voxel_weights, roi, settings.seed)
    grids = slices(acquisition, voxel_weights, points.roi_mm.mean(axis=0), settings.pixel_mm)
    grids = grids if settings.images else {}
    insert = Volume(roi.values * np.float32(_INSERT_DENSITY), roi.grid)
    reconstruction = settings.reconstruction or plan.options.planned_reconstruction
    settings = settings.changed(reconstruction=reconstruction)
    study = Study(settings, reconstruction, plan.options.task, points, grids, _lesion(plan, moved))
    programs = {"plan": delivered or plan.program, **plan.baselines}
    programs |= {"shipped": shipped} if shipped else {}
    names = [n for n in _SCANS if n in programs and n in (*_SCANS[:2], *settings.baselines)]

    binning = sampling(acquisition, settings.pixel_mm)
    subject = ProjectedPatient(today, binning.geometry(), table, insert, part(progress, 0, 0.1))
    truth, progress = subject.attenuation, part(progress, 0.1, 1)
    scans: dict[str, _Scan] = {}
    for index, name in enumerate(names):
        working = _labelled(part(progress, index / len(names), (index + 1) / len(names)), name)
        program = programs[name]
        own = sampling(program.acquisition, settings.pixel_mm) if name == "shipped" else binning
        exposure = Exposure.of(program, own)
        if name == "plan" and not program.device.deliverable:
            exposure = replace(exposure, shares=_free_bins(plan, binning))
        doses = weighted_doses(
            exposure,
            today,
            sensitivities,
            table,
            settings.histories,
            len(_SCANS) * settings.seed + _SCANS.index(name),
            part(working, 0, 0.15),
        )
        (spent, msv), (error, error_msv) = (each.tolist() for each in doses)
        if not spent > 0:
            raise InputError("SCAN_EMPTY", "The scan gives the patient no dose. Check the set-up.")
        scale = 1.0 if name in ("plan", "shipped") else scans["plan"].spent / spent
        if name == "shipped":  # the last, so the plan's projections can go
            geometry = with_pixels_of(own.geometry(), binning.geometry())
            exposure = Exposure.of(program, own, geometry)
            subject = ProjectedPatient(today, geometry, table, insert)
        needed = _trimmed(study, name, "shipped" in names)
        found = measure(subject, exposure.scaled(scale), needed, part(working, 0.15, 1))
        scans[name] = _Scan(scale * spent, error / spent, scale * msv, scale * error_msv, found)
    summary = _summary(plan, study, scans)
    if shipped or reconstruction != plan.options.planned_reconstruction:
        summary["predicted_dose_ratio_to_shipped"] = None
    summary |= {"delivered": delivered is not None, "patient_given": patient is not None}
    return Verification(summary, _images(scans, grids, truth, roi, voxel_weights))


def _trimmed(study: Study, name: str, with_shipped: bool) -> Study:
    """The study with no more points and repeats than this scan's part in the results needs."""
    points, repeats = study.points, study.settings.repeats
    if name == "shipped":
        return replace(
            study, points=points.thinned(_FEW_POINTS, len(points.roi_mm)), slices={}, lesion=None
        )
    if name != "plan" or not with_shipped:
        study = replace(study, points=points.thinned(len(points.weights), _FEW_POINTS))
    if name in ("protocol", "uniform"):
        halved = study.settings.changed(repeats=max(repeats // 2, min(repeats, 8)))
        return replace(study, settings=halved, lesion=None)
    return study


def _lesion(plan: Plan, moved: Array) -> Sphere | None:
    lesion = plan.options.lesion
    if lesion is None:
        return None
    center_mm = (moved @ (*plan.summary["detectability"]["center_mm"], 1))[:3]
    return Sphere(center_mm, lesion.diameter_mm, lesion.contrast_hu)


def _labelled(progress: Progress, name: str) -> Progress:
    return lambda stage, done: progress(f"Scanning: {name}", done)


def _free_bins(plan: Plan, binning: Binning) -> Array:
    """The share of the open beam that the ideal device passes, which no program can say."""
    fluence = plan.fields["fluence"]
    design = Binning(binning.acquisition, fluence.shape)
    open_beam = Exposure.of(plan.program, design)
    return refined(fluence / open_beam.per_bin(open_beam.node_photons.sum(axis=1)), design, binning)


def _gain(baseline: _Scan, plan: _Scan, in_roi: bool = False) -> list[float]:
    """The baseline's dose over the plan's at equal noise, and the ends of its interval."""
    theirs, ours = (
        scan.measured.roi if in_roi else scan.measured.weighted for scan in (baseline, plan)
    )
    errors = [(scan.relative_error, scan.measured.scatter_error) for scan in (baseline, plan)]
    paired = ours.images[:, : theirs.images.shape[1]]
    ratio = variance_ratio(theirs.images, paired, ours.weights, float(np.linalg.norm(errors)))
    return [
        dose_factor(value, theirs.electronic_share) * baseline.spent / plan.spent
        for value in (ratio.value, *ratio.positive_interval)
    ]


def _summary(plan: Plan, study: Study, measured: dict[str, _Scan]) -> dict[str, Any]:
    ours = measured["plan"]
    scans = {
        name: {"effective_dose_msv": scan.msv, **scan.measured.facts}
        for name, scan in measured.items()
    }
    shipped = scans.pop("shipped", None)
    for name in list(scans)[1:]:
        gain, *interval = _gain(measured[name], ours)
        scans[name] |= {
            "predicted_gain": plan.summary["gain_by_reconstruction"][study.reconstruction][name],
            "measured_gain": gain,
            "interval": interval,
        }
    ratio = ratio_interval = None
    if shipped:
        ratio, high, low = (1 / gain for gain in _gain(measured["shipped"], ours, in_roi=True))
        ratio_interval = [low, high]
    headline = scans["conventional"]
    summary = {
        "format_version": FORMAT_VERSION,
        "schedule_digest": plan.schedule.digest,
        "predicted_gain": headline["predicted_gain"],
        "measured_gain": headline["measured_gain"],
        "interval": headline["interval"],
        "predicted_saving": 1 - 1 / headline["predicted_gain"],
        "measured_saving": 1 - 1 / headline["measured_gain"],
        "saving_interval": [1 - 1 / gain for gain in headline["interval"]],
        "bias_hu": {name: scan["roi_bias_hu"] for name, scan in scans.items()},
        "planned_dose_msv": plan.summary["effective_dose_msv"],
        "simulated_dose_msv": ours.msv,
        "simulated_dose_error_msv": ours.error_msv,
        "scans": scans,
        "task": study.task,
        "predicted_dose_ratio_to_shipped": plan.summary.get("dose_ratio_to_shipped"),
        "measured_dose_ratio_to_shipped": ratio,
        "dose_ratio_interval": ratio_interval,
        "shipped": shipped,
        "detectability": _detectability(plan, scans) if study.lesion else None,
        "settings": study.settings.model_dump(mode="json"),
    }
    return {**summary, "warnings": _warnings(summary)}


def _detectability(plan: Plan, scans: dict[str, dict[str, Any]]) -> dict[str, Any]:
    predicted = plan.summary["detectability"]
    found = {"center_mm": predicted["center_mm"]}
    for scan, key in (("plan", "d_prime"), ("conventional", "conventional_d_prime")):
        found[f"predicted_{key}"] = predicted[key]
        found[f"measured_{key}"] = scans[scan]["d_prime"]
        found[f"{key}_interval"] = scans[scan]["d_prime_interval"]
    return found


def _warnings(summary: dict[str, Any]) -> list[str]:
    predicted, (low, high) = summary["predicted_saving"], summary["saving_interval"]
    bias_hu, shipped = abs(summary["bias_hu"]["plan"]), summary["shipped"]
    extra_hu = bias_hu - abs(summary["bias_hu"]["conventional"])
    over_shipped_hu = bias_hu - abs(shipped["roi_bias_hu"]) if shipped else 0.0
    cut = summary["scans"]["plan"]["truncated_views"] > 0
    found = {
        "The plan claims a saving, but the measured interval does not exclude zero.": (
            predicted > 0 >= low
        ),
        f"The measured saving falls short of the predicted {predicted:.0%} by over a quarter.": (
            predicted > 0 and high < (1 - _MOST_SHORTFALL) * predicted
        ),
        f"The ROI's bias is {extra_hu:.0f} HU worse than under the conventional scan.": (
            extra_hu > _MOST_EXTRA_BIAS_HU
        ),
        f"The ROI's bias is {over_shipped_hu:.0f} HU worse than under the shipped scan."
        + cut * " The field of view cuts the patient or the couch off.": (
            over_shipped_hu > _MOST_EXTRA_BIAS_HU
        ),
    }
    return [message for message, applies in found.items() if applies]


def _images(
    scans: dict[str, _Scan],
    grids: dict[str, Grid],
    truth: Volume,
    roi: Volume,
    voxel_weights: Volume,
) -> dict[str, Array]:
    images = {
        f"{name}_{kind}": image
        for name, scan in scans.items()
        for kind, image in scan.measured.images.items()
    }
    for name, grid in grids.items():
        centers_mm = grid.centers_mm()[0]
        images[f"truth_{name}_hu"] = hounsfield(values_at(truth, centers_mm))
        images[f"roi_{name}"] = values_at(roi, centers_mm)
        images[f"weighted_{name}"] = values_at(voxel_weights, centers_mm, order=0) > 0
        images[f"{name}_affine"] = grid.affine
    return images

"""The plan against its baselines, at equal simulated dose."""

import json
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ffmservice import Plan
from ffmservice.core.arrays import Array
from ffmservice.core.errors import InputError
from ffmservice.core.kernels import one_blas_thread
from ffmservice.core.progress import Progress, part, silent
from ffmservice.devices.program import Program
from ffmservice.export.reconstructor import refined
from ffmservice.geometry.acquisition import Binning
from ffmservice.geometry.grid import Grid, Volume
from ffmsim.scanner.dose import weighted_doses
from ffmsim.scanner.exposure import Exposure, sampling
from ffmsim.scanner.imaging import hounsfield
from ffmsim.scanner.scan import ProjectedPatient
from ffmsim.verification.measurement import Measurement, measure
from ffmsim.verification.points import Points, slices, values_at
from ffmsim.verification.settings import VerifySettings
from ffmsim.verification.statistics import variance_ratio

FORMAT_VERSION = 1
VERIFICATION_FILES = ("verification.json", "verification.npz")

_SCANS = ("plan", "conventional", "protocol", "uniform")
_INSERT_DENSITY = 0.02
_MOST_SHORTFALL = 0.25
_MOST_EXTRA_BIAS_HU = 10.0


class _Dose(NamedTuple):
    spent: float
    """What the plan's budget counts: the effective dose, or the user's own weighting."""
    relative_error: float
    msv: float
    error_msv: float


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
    progress: Progress = silent,
) -> Verification:
    """Scan the patient again and again under the plan and its baselines.

    `delivered` is the program as it was read back. `patient` is the true CT, in the plan's
    coordinates, where the plan was made from a pilot.
    """
    settings, table = settings or VerifySettings(), plan.options.table
    acquisition = plan.program.acquisition
    place = acquisition.isocenter_mm, acquisition.patient_position
    today = settings.setup.patient(patient or plan.ct, *place)
    voxel_weights, roi, *sensitivities = (
        volume.moved(settings.setup.transform(*place))
        for volume in (plan.voxel_weights, plan.roi, plan.sensitivity, plan.effective_sensitivity)
    )
    points = Points.drawn(acquisition, voxel_weights, roi, settings.seed)
    grids = slices(acquisition, voxel_weights, points.roi_mm.mean(axis=0), settings.pixel_mm)
    grids = grids if settings.images else {}
    insert = Volume(roi.values * np.float32(_INSERT_DENSITY), roi.grid)
    reconstruction = settings.reconstruction or plan.options.planned_reconstruction
    programs = {"plan": delivered or plan.program}
    programs |= {name: plan.baselines[name] for name in ("conventional", *settings.baselines)}

    binning = sampling(acquisition, settings.pixel_mm)
    subject = ProjectedPatient(today, binning.geometry(), table, insert, part(progress, 0, 0.1))
    progress = part(progress, 0.1, 1)
    measurements: dict[str, Measurement] = {}
    doses: dict[str, _Dose] = {}
    for index, (name, program) in enumerate(programs.items()):
        working = _labelled(
            part(progress, index / len(programs), (index + 1) / len(programs)), name
        )
        exposure = Exposure.of(program, binning)
        if name == "plan" and not program.device.deliverable:
            exposure = replace(exposure, shares=_free_bins(plan, binning))
        (spent, msv), (error, error_msv) = weighted_doses(
            exposure,
            today,
            sensitivities,
            table,
            settings.histories,
            len(_SCANS) * settings.seed + _SCANS.index(name),
            part(working, 0, 0.2),
        )
        if not spent > 0:
            raise InputError("SCAN_EMPTY", "The scan gives the patient no dose. Check the set-up.")
        doses[name] = _Dose(spent, error / spent, msv, error_msv)
        measurements[name] = measure(
            subject,
            exposure.scaled(doses["plan"].spent / spent),
            settings.physics,
            reconstruction,
            points,
            grids,
            settings.repeats,
            settings.seed,  # the same for all: paired noise cancels in the ratio
            part(working, 0.2, 1),
        )
    settings = settings.changed(reconstruction=reconstruction)
    summary = _summary(plan, settings, measurements, doses, points)
    summary |= {"delivered": delivered is not None, "patient_given": patient is not None}
    truth = subject.attenuation
    return Verification(summary, _images(measurements, grids, truth, roi, voxel_weights))


def _labelled(progress: Progress, name: str) -> Progress:
    return lambda stage, done: progress(f"Scanning: {name}", done)


def _free_bins(plan: Plan, binning: Binning) -> Array:
    """The share of the open beam that the ideal device passes, which no program can say."""
    fluence = plan.fields["fluence"]
    design = Binning(binning.acquisition, fluence.shape)
    open_beam = Exposure.of(plan.program, design)
    return refined(fluence / open_beam.per_bin(open_beam.node_photons.sum(axis=1)), design, binning)


def _summary(
    plan: Plan,
    settings: VerifySettings,
    measurements: dict[str, Measurement],
    doses: dict[str, _Dose],
    points: Points,
) -> dict[str, Any]:
    dose = doses["plan"]
    scans: dict[str, dict[str, Any]] = {}
    for name, measurement in measurements.items():
        scans[name] = {
            "effective_dose_msv": doses[name].msv * dose.spent / doses[name].spent,
            **measurement.facts,
        }
        if name != "plan":
            dose_error = float(np.hypot(dose.relative_error, doses[name].relative_error))
            gain = variance_ratio(
                measurement.weighted, measurements["plan"].weighted, points.weights, dose_error
            )
            scans[name] |= {
                "predicted_gain": plan.summary["gain_by_reconstruction"][settings.reconstruction][
                    name
                ],
                "measured_gain": gain.value,
                "interval": gain.positive_interval,
            }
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
        "simulated_dose_msv": dose.msv,
        "simulated_dose_error_msv": dose.error_msv,
        "scans": scans,
        "settings": settings.model_dump(mode="json"),
    }
    return {**summary, "warnings": _warnings(summary)}


def _warnings(summary: dict[str, Any]) -> list[str]:
    predicted, (low, high) = summary["predicted_saving"], summary["saving_interval"]
    extra_hu = abs(summary["bias_hu"]["plan"]) - abs(summary["bias_hu"]["conventional"])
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
    }
    return [message for message, applies in found.items() if applies]


def _images(
    measurements: dict[str, Measurement],
    grids: dict[str, Grid],
    truth: Volume,
    roi: Volume,
    voxel_weights: Volume,
) -> dict[str, Array]:
    images = {
        f"{scan}_{name}": image
        for scan, measurement in measurements.items()
        for name, image in measurement.images.items()
    }
    for name, grid in grids.items():
        centers_mm = grid.centers_mm()[0]
        images[f"truth_{name}_hu"] = hounsfield(values_at(truth, centers_mm))
        images[f"roi_{name}"] = values_at(roi, centers_mm)
        images[f"weighted_{name}"] = values_at(voxel_weights, centers_mm, order=0) > 0
        images[f"{name}_affine"] = grid.affine
    return images

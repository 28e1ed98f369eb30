"""What a scan achieves: the contents of summary.json and fields.npz."""

import math
from dataclasses import dataclass
from importlib.metadata import version
from typing import Any

import numpy as np

from ffmservice.core.arrays import Array
from ffmservice.core.kernels import one_blas_thread
from ffmservice.core.progress import Progress, part
from ffmservice.devices.program import Program
from ffmservice.planning.gains import Gains, at_dose, fast_gains, ideal_gain, peak_gain
from ffmservice.planning.optimise.design import Scan
from ffmservice.planning.optimise.engines import HU_PER_ATTENUATION, fast_engine
from ffmservice.planning.optimise.goals import budget_after_pilot_msv, planned_task
from ffmservice.planning.options import Reconstruction
from ffmservice.planning.refine import Refinement
from ffmservice.planning.scene.placement import always_seen, reach_mm
from ffmservice.planning.scene.response import Beamlets
from ffmservice.planning.scene.scene import Scene

FORMAT_VERSION = 1

_RECONSTRUCTIONS: tuple[Reconstruction, ...] = ("stock", "statistical")
_METHODS = {
    "stock": "fast engine: the variance of FDK with stock redundancy weights, in closed form",
    "statistical": "fast engine: the variance of FDK that weights opposite rays by their counts",
    "refined": "matrix-free engine: the statistical loss Tr(B H⁻¹ Bᵀ), from fresh random probes",
}
_NOTICEABLE = 0.03


@dataclass(frozen=True, eq=False)
class Assessment:
    summary: dict[str, Any]
    fields: dict[str, Array]
    conventional: Program


@one_blas_thread()
def assess(
    scene: Scene,
    scan: Scan,
    schedule_digest: str,
    progress: Progress,
    refinement: Refinement | None = None,
    search: dict[str, Any] | None = None,
) -> Assessment:
    options, beamlets, facts = scene.options, scan.beamlets, scene.anatomy.facts
    reconstruction = options.planned_reconstruction
    engines = {kind: fast_engine(scene, kind) for kind in _RECONSTRUCTIONS}
    by_kind = {
        kind: fast_gains(scene, scan, engine, part(progress, 0.3 * index, 0.3 * index + 0.3))
        for index, (kind, engine) in enumerate(engines.items())
    }
    progress("Scoring the baselines", 0.6)
    engine = engines[reconstruction]
    ideal = ideal_gain(scene, by_kind[reconstruction], beamlets, engine)
    if refinement:
        by_kind["statistical"] = refinement.gains
    gains = by_kind[reconstruction]
    cost_msv, gain = beamlets.total(scene.cost_msv), gains.over["conventional"]
    scans = {
        "plan": beamlets,
        "conventional": at_dose(scene, gains.conventional.beamlets, cost_msv),
        "protocol": scene.protocol,
        "uniform": at_dose(scene, scene.uniform, cost_msv),
    }
    progress("Adding up the organ doses", 0.8)
    peak = options.goal == "least-peak-noise"
    summary = {
        "format_version": FORMAT_VERSION,
        "effective_dose_msv": beamlets.total(scene.effective_msv),
        "gain": gains.over,
        "saving": 1 - 1 / gain,
        "gain_method": _METHODS["refined" if refinement else reconstruction],
        "reconstruction": reconstruction,
        "gain_by_reconstruction": {kind: each.over for kind, each in by_kind.items()},
        "ideal_gain": ideal,
        "peak_gain": peak_gain(scene, scan, engine) if peak else None,
        "pilot_dose_msv": facts["pilot_dose_msv"],
        "gain_after_pilot": gain * cost_msv / (cost_msv + facts["pilot_dose_msv"]),
        "refinement": _refinement(refinement) if refinement else None,
        "search": search,
        "scans": {
            name: {
                "effective_dose_msv": each.total(scene.effective_msv),
                "noise_hu": HU_PER_ATTENUATION
                * math.sqrt(engine.loss.score(each.information).loss),
                "organ_doses_mgy": scene.organ_doses_mgy(each),
            }
            for name, each in scans.items()
        },
        "total_mas": float(scan.program.exposure_mas.sum()),
        **_setup(scene, scan),
        "warnings": [*facts["warnings"], *_warnings(scene, scan, by_kind)],
        "provenance": {
            "software_version": version("ffmservice"),
            "schedule_digest": schedule_digest,
            "input_digests": facts["input_digests"],
            "seed": options.seed,
            "options": options.model_dump(mode="json"),
        },
    }
    fields = _fields(scene, beamlets, "") | _fields(scene, scans["conventional"], "conventional_")
    fields |= {
        "roi_weight": scene.projector.forward(scene.voxel_weights),
        "source": scene.geometry.source_mm,
        "angle_deg": scene.geometry.angle_deg,
        "frame_edges": scene.binning.frame_edges,
        "bin_centers": scene.geometry.bin_centers_mm().astype(np.float32),
        "format_version": np.array(FORMAT_VERSION),
    }
    return Assessment(summary, fields, gains.conventional.program)


def _fields(scene: Scene, beamlets: Beamlets, prefix: str) -> dict[str, Array]:
    return {
        f"{prefix}fluence": beamlets.fluence,
        f"{prefix}transmission": beamlets.transmission,
        f"{prefix}dose_per_photon": beamlets.mean(scene.effective_msv),
        f"{prefix}information": beamlets.information.astype(np.float32),
    }


def _setup(scene: Scene, scan: Scan) -> dict[str, Any]:
    acquisition, options, facts = scene.acquisition, scene.options, scene.anatomy.facts
    heights_mm = np.array(reach_mm(acquisition, 0.0))
    return {
        "roi": list(options.roi),
        "scanner": acquisition.scanner.name,
        "device": scan.program.device.name,
        "goal": options.goal,
        "isocenter_mm": list(acquisition.isocenter_mm),
        "isocenter_source": facts["isocenter_source"],
        "scan_range_mm": sorted(
            (acquisition.isocenter_mm[2] + acquisition.grid_axes[0, 2] * heights_mm).tolist()
        ),
        "voxel_mm": options.design_voxel_mm,
        "sex": facts["sex"],
        "structures": facts["structures"],
    }


def _refinement(refinement: Refinement) -> dict[str, Any]:
    errors = dict(refinement.gains.standard_errors or {})
    return {
        "loss_per_mm2": refinement.gains.loss,
        "loss_standard_error_per_mm2": errors.pop("loss"),
        "gain_standard_error": errors,
        "improvement": refinement.improvement,
    }


def _warnings(scene: Scene, scan: Scan, by_kind: dict[Reconstruction, Gains]) -> list[str]:
    options, anatomy, warnings = scene.options, scene.anatomy, []
    gains = {kind: each.over["conventional"] for kind, each in by_kind.items()}
    gain = gains[options.planned_reconstruction]
    if options.planned_reconstruction == "statistical" and gains["stock"] < 0.999:
        warnings.append(
            f"This schedule needs a statistical reconstruction. Under a scanner's stock FDK its "
            f"gain is {gains['stock']:.2f}, which is worse than the conventional scan."
        )
    if gain < 0.995:
        warnings.append(
            f"The gain is {gain:.2f}: at equal dose the conventional scan, which is free of your "
            "limits, has less noise on average."
        )
    cost_msv = scan.beamlets.total(scene.cost_msv)
    if gain > 1 > gain * cost_msv / (cost_msv + anatomy.facts["pilot_dose_msv"]):
        warnings.append("The pilot took more dose than this plan saves.")
    budget_msv = budget_after_pilot_msv(scene)
    if options.goal != "least-dose" and cost_msv < (1 - _NOTICEABLE) * budget_msv:
        warnings.append(
            f"The limits or the tube let the scan spend only {cost_msv / budget_msv:.0%} of the "
            "dose budget, so it is noisier than that budget would allow."
        )
    if scene.acquisition.scanner.detector.rows > 1:
        missed = 1 - always_seen(scene.acquisition, anatomy.points_mm(anatomy.roi)).mean()
        if missed > 0.005:
            warnings.append(
                f"{missed:.0%} of the ROI lies outside the field of view or the scan range, and "
                "was left out of the plan."
            )
    brief = planned_task(scene, scan.program.device, fast_engine(scene, "stock")).brief
    warnings += [
        f"On the hardware's steps, the dimmest bin falls {1 - 1 / usage:.0%} short of {bound.name}."
        for bound in brief.bin_bounds
        if not bound.is_upper and (usage := bound.usage(scan.beamlets)) > 1 + _NOTICEABLE
    ]
    if not scan.program.device.deliverable:
        warnings.append(
            f"The device {scan.program.device.name!r} is a reference; none can deliver it."
        )
    return warnings

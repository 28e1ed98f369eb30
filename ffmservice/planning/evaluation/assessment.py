"""What a scan achieves: the contents of summary.json and fields.npz."""

import math
from concurrent.futures import wait
from dataclasses import dataclass
from importlib.metadata import version
from typing import Any

import numpy as np

from ffmservice.core.arrays import Array
from ffmservice.core.progress import Progress, part
from ffmservice.core.threads import in_turn, one_blas_thread
from ffmservice.core.warnings import code_of
from ffmservice.design.losses.fast import FastLoss
from ffmservice.devices.program import Program, protocol_program
from ffmservice.physics.materials import HU_PER_ATTENUATION
from ffmservice.planning.evaluation.console import console_settings
from ffmservice.planning.evaluation.course import course
from ffmservice.planning.evaluation.detectability import d_prime
from ffmservice.planning.evaluation.gains import (
    Gains,
    bone_gain,
    bound_gain,
    fast_gains,
    ideal_gain,
    peak_gain,
    probed_gains,
)
from ffmservice.planning.evaluation.steps import dose_steps, still_filter
from ffmservice.planning.evaluation.warnings import plan_warnings
from ffmservice.planning.model.placement import scanned_z_mm
from ffmservice.planning.model.response import Beamlets
from ffmservice.planning.model.scan_model import ScanModel
from ffmservice.planning.model.sight import field_of_view
from ffmservice.planning.optimise.design import RoundedScan
from ffmservice.planning.optimise.engines import fast_engine
from ffmservice.planning.options import Reconstruction
from ffmservice.planning.refine import Refinement

FORMAT_VERSION = 1

_CANCEL_CHECK_S = 0.1
_RECONSTRUCTIONS: tuple[Reconstruction, ...] = ("stock", "statistical")
_METHODS = {
    "stock": "fast engine: the variance of FDK with stock redundancy weights, in closed form",
    "statistical": "fast engine: the statistical loss in closed form, with opposite rays pooled",
    "refined": "matrix-free engine: the statistical loss Tr(B H⁻¹ Bᵀ), from fresh random probes",
}


@dataclass(frozen=True, eq=False)
class Assessment:
    summary: dict[str, Any]
    fields: dict[str, Array]
    conventional: Program


@one_blas_thread()
def assess(
    model: ScanModel,
    scan: RoundedScan,
    schedule_digest: str,
    progress: Progress,
    refinement: Refinement | None = None,
    search: dict[str, Any] | None = None,
) -> Assessment:
    options, beamlets, facts = model.options, scan.beamlets, model.anatomy.facts
    reconstruction = options.planned_reconstruction
    cost_msv = model.dose.spent_msv(beamlets)
    scans = {
        "plan": beamlets,
        "protocol": model.beam.protocol,
        "uniform": model.dose.scaled_to(model.beam.uniform, cost_msv),
    }
    shipped, shipped_joules = model.shipped, model.shipped_joules
    # Tracing frees the interpreter, so it runs beside the baselines' optimisation.
    with in_turn() as aside:
        still = aside(lambda: still_filter(model, scan))
        by_kind = {reconstruction: _gains(model, scan, refinement, part(progress, 0, 0.6))}
        gains, engine = by_kind[reconstruction], fast_engine(model, reconstruction)
        scans["conventional"] = model.dose.scaled_to(gains.conventional.beamlets, cost_msv)
        tracing = aside(lambda: model.dose.joules_of(scans))
        field = aside(lambda: field_of_view(model.acquisition, shipped.acquisition, model.anatomy))
        maps = aside(lambda: _maps(model, scans, tracing.result()))
        ideal = ideal_gain(
            model, gains.conventional.beamlets, cost_msv, engine, part(progress, 0.6, 0.7)
        )
        bound = bound_gain(model, beamlets, scans["conventional"], refinement)
        # This one shares its projections between the cores, so it comes last.
        other: Reconstruction = "statistical" if reconstruction == "stock" else "stock"
        by_kind[other] = fast_gains(model, scan, other, part(progress, 0.7, 0.9))
        while wait([maps, shipped_joules or maps], _CANCEL_CHECK_S).not_done:
            progress("Adding up the organ doses", 0.9)
    joules = tracing.result()
    joules["shipped"] = shipped_joules.result() if shipped_joules else joules["protocol"]
    progress("Comparing with the shipped protocol", 0.92)
    steps = dose_steps(model, scan, scans["conventional"], still.result())
    progress("Writing the summary", 0.95)
    loss = model.image.fast_loss(reconstruction)
    records = {
        name: _scan_record(model, scans[name], joules[name])
        for name in ("plan", "conventional", "protocol", "uniform")
    }
    records["shipped"] = _scan_record(shipped, shipped.beam.protocol, joules["shipped"])
    to_shipped = steps[-1]["dose_ratio"]
    gain_over = gains.over | {"shipped": 1 / to_shipped}
    gain, peak = gains.over["conventional"], options.goal == "least-peak-noise"
    summary = {
        "format_version": FORMAT_VERSION,
        "effective_dose_msv": beamlets.total(model.dose.effective_msv),
        "gain": gain_over,
        "dose_ratio_to_shipped": to_shipped,
        "steps": steps,
        "saving": 1 - 1 / gain,
        "gain_method": _METHODS["refined" if refinement else reconstruction],
        "reconstruction": reconstruction,
        "gain_by_reconstruction": {kind: by_kind[kind].over for kind in _RECONSTRUCTIONS}
        | {reconstruction: gain_over},
        "bone_gain": bone_gain(beamlets, scans["conventional"], loss),
        "ideal_gain": ideal,
        "bound_gain": bound,
        "detectability": _detectability(model, scans),
        "peak_gain": peak_gain(model, scan, engine) if peak else None,
        "pilot_dose_msv": facts.pilot_dose_msv,
        "gain_after_pilot": gain * cost_msv / (cost_msv + facts.pilot_dose_msv),
        "refinement": _refinement(refinement, gains) if refinement else None,
        "search": search,
        "scans": records,
        "course": course(options, facts, records),
        "console": console_settings(scan.program),
        "field_of_view": field.result(),
        "total_mas": float(scan.program.exposure_mas.sum()),
        "protocol_mas": float(
            protocol_program(model.acquisition, model.beam.bowtie).exposure_mas.sum()
        ),
        "conventional_scale": cost_msv / model.dose.spent_msv(gains.conventional.beamlets),
        **_setup(model, scan),
    }
    summary["warnings"] = [*facts.warnings, *plan_warnings(model, scan, summary, refinement)]
    summary["warning_codes"] = [code_of(each) for each in summary["warnings"]]
    summary["provenance"] = {
        "software_version": version("ffmservice"),
        "schedule_digest": schedule_digest,
        "input_digests": facts.input_digests,
        "seed": options.seed,
        "options": options.model_dump(mode="json"),
    }
    fields = {
        **maps.result(),
        "shipped_fluence": shipped.beam.protocol.fluence,
        "shipped_transmission": shipped.beam.protocol.transmission,
        "shipped_dose_per_photon": shipped.beam.protocol.mean(shipped.dose.effective_msv),
        "shipped_source": shipped.geometry.source_mm,
        "shipped_bin_centers": shipped.geometry.bin_centers_mm().astype(np.float32),
        "format_version": np.array(FORMAT_VERSION),
    }
    if scan.program.device.name == "none":  # its report's maps stand beside the shipped scan's
        noise_hu = shipped.image.noise_map_hu(shipped.beam.protocol.information)
        fields |= {
            "shipped_dose_mgy": model.anatomy.dose_map_mgy(joules["shipped"]).astype(np.float32),
            "shipped_noise_hu": noise_hu.astype(np.float32),
            "shipped_noise_affine": shipped.image.grid.affine,
        }
    return Assessment(summary, fields, gains.conventional.program)


def _gains(
    model: ScanModel, scan: RoundedScan, refinement: Refinement | None, progress: Progress
) -> Gains:
    """Under the planned reconstruction, against the conventional scan that is best for it."""
    share = 0.04 if refinement else 1.0
    fast = fast_gains(model, scan, model.options.planned_reconstruction, part(progress, 0, share))
    return probed_gains(model, refinement, fast, part(progress, share, 1)) if refinement else fast


def _scan_record(model: ScanModel, beamlets: Beamlets, joules: Array) -> dict[str, Any]:
    anatomy, roi_loss = model.anatomy, model.image.roi_loss.value(beamlets.information)
    return {
        "effective_dose_msv": beamlets.total(model.dose.effective_msv),
        **_noise(model.image.fast_loss(model.options.planned_reconstruction), beamlets),
        "roi_noise_hu": HU_PER_ATTENUATION * math.sqrt(roi_loss),
        "organ_doses_mgy": anatomy.organ_doses_mgy(joules),
        "peak_dose_mgy": anatomy.peak_dose_mgy(joules),
    }


def _noise(loss: FastLoss, beamlets: Beamlets) -> dict[str, float]:
    """The noise, and the background's shares of its variance."""
    noise = {"noise_hu": HU_PER_ATTENUATION * math.sqrt(loss.value(beamlets.information))}
    if not (excess := beamlets.excess):
        return noise | {"scatter_share": 0.0, "electronic_share": 0.0}
    parts = loss.score(beamlets.information).slope * beamlets.information
    return noise | {
        "scatter_share": float(np.average(excess.scatter / excess.factor, weights=parts)),
        "electronic_share": beamlets.electronic_share(parts),
    }


def _detectability(model: ScanModel, scans: dict[str, Beamlets]) -> dict[str, Any] | None:
    lesion, image = model.options.lesion, model.image
    if not lesion:
        return None
    at_lesion = image.fast_loss(model.options.planned_reconstruction, image.lesion_weights)
    ours, theirs = (
        d_prime(lesion, at_lesion.coarse_value(scans[name].information))
        for name in ("plan", "conventional")
    )
    center_mm = image.lesion_center_mm.tolist()
    return {"center_mm": center_mm, "d_prime": ours, "conventional_d_prime": theirs}


def _maps(
    model: ScanModel, scans: dict[str, Beamlets], joules: dict[str, Array]
) -> dict[str, Array]:
    return {
        **_fields(model, scans["plan"], joules["plan"], ""),
        **_fields(model, scans["conventional"], joules["conventional"], "conventional_"),
        "roi_weight": model.image.projector.forward(model.image.voxel_weights),
        "source": model.geometry.source_mm,
        "angle_deg": model.geometry.angle_deg,
        "frame_edges": model.binning.frame_edges,
        "bin_centers": model.geometry.bin_centers_mm().astype(np.float32),
        "dose_affine": model.anatomy.hu.grid.affine,
        "noise_affine": model.image.grid.affine,
    }


def _fields(model: ScanModel, beamlets: Beamlets, joules: Array, prefix: str) -> dict[str, Array]:
    return {
        f"{prefix}fluence": beamlets.fluence,
        f"{prefix}transmission": beamlets.transmission,
        f"{prefix}dose_per_photon": beamlets.mean(model.dose.effective_msv),
        f"{prefix}information": beamlets.information.astype(np.float32),
        f"{prefix}dose_mgy": model.anatomy.dose_map_mgy(joules).astype(np.float32),
        f"{prefix}noise_hu": model.image.noise_map_hu(beamlets.information).astype(np.float32),
    }


def _setup(model: ScanModel, scan: RoundedScan) -> dict[str, Any]:
    acquisition, options, facts = model.acquisition, model.options, model.anatomy.facts
    return {
        "roi": list(options.roi),
        "scanner": acquisition.scanner.name,
        "shipped_scanner": model.shipped.acquisition.scanner.name,
        "device": scan.program.device.name,
        "goal": options.goal,
        "task": options.task,
        "noise_model": options.noise_model,
        "isocenter_mm": list(acquisition.isocenter_mm),
        "isocenter_source": facts.isocenter_source,
        "scan_range_mm": sorted(scanned_z_mm(acquisition).tolist()),
        "voxel_mm": options.design_voxel_mm,
        "sex": facts.sex,
        "structures": facts.structures,
    }


def _refinement(refinement: Refinement, gains: Gains) -> dict[str, Any]:
    errors = dict(gains.standard_errors or {})
    return {
        "loss_per_mm2": gains.loss,
        "loss_standard_error_per_mm2": errors.pop("loss"),
        "gain_standard_error": errors,
        "improvement": refinement.improvement,
    }

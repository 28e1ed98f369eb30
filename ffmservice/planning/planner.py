"""The one way from a patient to a plan."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from ffmservice.core.progress import Progress, part, silent
from ffmservice.core.threads import one_blas_thread
from ffmservice.devices.registry import create_device
from ffmservice.export.schedule import to_schedule
from ffmservice.geometry.case import Case
from ffmservice.planning.evaluation.assessment import Assessment, assess
from ffmservice.planning.model.scan_model import ScanModel
from ffmservice.planning.model.transport import PatientTransport
from ffmservice.planning.optimise.design import Design, RoundedScan
from ffmservice.planning.optimise.engines import fast_engine
from ffmservice.planning.optimise.goals import optimise, planned_optimisation
from ffmservice.planning.options import PlanOptions
from ffmservice.planning.origin import Origin, case_digest, names_digest, options_digest
from ffmservice.planning.prepare import PreparedCase, prepare_case
from ffmservice.planning.refine import refined_scan
from ffmservice.planning.result import Plan
from ffmservice.planning.search.candidates import check_scanners
from ffmservice.planning.search.ranking import search_protocol


def plan(
    case: Case, options: PlanOptions, progress: Progress = silent, *, reuse: Plan | None = None
) -> Plan:
    """Plan the fluence of one scan of `case`. The same inputs give the same schedule.

    Args:
        case: The patient, from `read_case`.
        options: The ROI, the scanner, the device, the goal and the limits.
        progress: Called with each stage's name and the share done. It may raise `CancelledError`.
        reuse: An earlier plan. If it has the same case, ROI and scan, its anatomy and transport
            save time. The result is the same either way.

    Returns:
        The schedule, with its summary and fields.

    Raises:
        InputError: The options do not suit the case. Its `reason` names the cause.
        InfeasibleError: No schedule keeps all the limits.
    """
    kept = reuse._model.transport if reuse else None
    kept = kept if kept and can_reuse(kept, case, options) else None
    made = plan_schedule(functools.partial(prepare_case, case, options), options, progress, kept)
    return _assessed(made, progress)


def can_reuse(kept: PatientTransport, case: Case, options: PlanOptions) -> bool:
    return bool(
        kept.origin
        and kept.origin.options_digest == options_digest(options)
        and kept.origin.case_digest == case_digest(case)
    )


def plan_schedule(
    prepare: Callable[[Progress], PreparedCase],
    options: PlanOptions,
    progress: Progress,
    kept: PatientTransport | None = None,
    hurried: bool = False,
) -> Plan:
    """`plan`, up to the schedule. The summary is worked out when it is first asked for.

    `can_reuse` must hold for `kept`. With it, `prepare` is called only if it is needed.
    If `hurried`, no work for the summary starts beside the design.
    """
    create_device(options.device, options.scanner, options.device_settings)  # fail early
    share = 0.1 if options.refine or options.searches else 0.5
    if kept:
        model = _reused_model(kept, prepare, options, part(progress, 0, share))
    else:
        prepared = prepare(part(progress, 0, share / 2))
        model = _simulated_model(prepared, options, part(progress, share / 2, share))
    return _designed(model, part(progress, share, 1), hurried)


def build_model(case: Case, options: PlanOptions, progress: Progress = silent) -> ScanModel:
    prepared = prepare_case(case, options, part(progress, 0, 0.3))
    return _simulated_model(prepared, options, part(progress, 0.3, 1))


@one_blas_thread()
def _simulated_model(prepared: PreparedCase, options: PlanOptions, progress: Progress) -> ScanModel:
    turned, acquisition = options.changed(couch=prepared.couch), prepared.acquisition
    transport = PatientTransport.simulate(prepared.anatomy, acquisition, turned, progress)
    digests = prepared.case_digest, options_digest(options), names_digest(options)
    transport.origin = Origin(*digests, transport.binning, turned.couch)
    return ScanModel(transport, acquisition, turned)


@one_blas_thread()
def _reused_model(
    kept: PatientTransport,
    prepare: Callable[[Progress], PreparedCase],
    options: PlanOptions,
    progress: Progress,
) -> ScanModel:
    origin = kept.origin
    assert origin
    check_scanners(options)
    if kept.binning != origin.binning:
        kept = kept.for_scan(origin.binning)
    if origin.names_digest != names_digest(options):
        kept = kept.with_regions(prepare(progress).anatomy)
        kept.origin = replace(origin, names_digest=names_digest(options))
    progress("Reusing the patient's transport", 1)
    return ScanModel(kept, origin.binning.acquisition, options.changed(couch=origin.couch))


def plan_model(model: ScanModel, progress: Progress = silent) -> Plan:
    return _assessed(_designed(model, progress), progress)


@one_blas_thread()
def _designed(model: ScanModel, progress: Progress, hurried: bool = False) -> Plan:
    options = model.options
    designed = 0.1 if options.refine else 0.7
    search: dict[str, Any] | None = None
    if options.searches:
        model, scan, search = search_protocol(model, fast_scan, part(progress, 0, designed))
    else:
        progress("Tracing the rays", 0)
        model.prepare(
            create_device(options.device, model.acquisition.scanner, options.device_settings)
        )
        if not hurried:  # the design keeps one core busy, and the summary will need this
            _ = model.shipped_joules
        scan = fast_scan(model, part(progress, 0, designed))
    refinement = (
        refined_scan(model, scan, part(progress, designed, 0.7)) if options.refine else None
    )
    scan = refinement.scan if refinement else scan
    patient, reconstruction = model.anatomy.patient, options.planned_reconstruction
    schedule = to_schedule(scan.program, patient, options.couch, reconstruction)

    def assessment() -> Assessment:
        return assess(model, scan, schedule.digest, part(progress, 0.7, 1), refinement, search)

    return Plan(model, schedule, scan.program, lambda: scan.beamlets, assessment)


def _assessed(made: Plan, progress: Progress) -> Plan:
    _ = made.summary
    progress("Planned", 1)
    return made


def fast_scan(model: ScanModel, progress: Progress, start: Design | None = None) -> RoundedScan:
    """The fast engine's answer to the model's options."""
    options = model.options
    progress("Tracing the rays", 0)
    device = create_device(options.device, model.acquisition.scanner, options.device_settings)
    model.prepare(device)
    request = planned_optimisation(
        model, device, fast_engine(model, options.planned_reconstruction)
    )
    return optimise(request, start, part(progress, 0.2, 1))

"""The one way from a patient to a plan."""

from typing import Any

from ffmservice.core.kernels import one_blas_thread
from ffmservice.core.progress import Progress, part, silent
from ffmservice.devices.registry import create_device
from ffmservice.export.schedule import to_schedule
from ffmservice.geometry.case import Case
from ffmservice.geometry.couch import CouchPose
from ffmservice.planning.evaluation.assessment import assess
from ffmservice.planning.model.scan_model import ScanModel
from ffmservice.planning.model.transport import PatientTransport
from ffmservice.planning.optimise.design import Design, RoundedScan
from ffmservice.planning.optimise.engines import fast_engine
from ffmservice.planning.optimise.goals import optimise, planned_optimisation
from ffmservice.planning.options import PlanOptions
from ffmservice.planning.pilot.couch import couch_turn
from ffmservice.planning.prepare import prepare_anatomy
from ffmservice.planning.refine import refined_scan
from ffmservice.planning.result import Plan
from ffmservice.planning.search.ranking import search_protocol


def plan(case: Case, options: PlanOptions, progress: Progress = silent) -> Plan:
    """Plan the fluence of one scan of `case`. The same inputs give the same schedule.

    Args:
        case: The patient, from `read_case`.
        options: The ROI, the scanner, the device, the goal and the limits.
        progress: Called with each stage's name and the share done. It may raise `CancelledError`.

    Returns:
        The schedule, with its summary and fields.

    Raises:
        InputError: The options do not suit the case. Its `reason` names the cause.
        InfeasibleError: No schedule keeps all the limits.
    """
    create_device(options.device, options.scanner, options.device_settings)  # fail early
    long = options.refine or options.searches
    prepared = 0.1 if long else 0.6
    model = build_model(case, options, part(progress, 0, prepared))
    return plan_model(model, part(progress, prepared, 1))


@one_blas_thread()
def build_model(case: Case, options: PlanOptions, progress: Progress = silent) -> ScanModel:
    progress("Building the sensitivity map", 0)
    anatomy, acquisition = prepare_anatomy(case, options)
    options = options.changed(couch=couch_turn(case.pilot, options.couch, CouchPose())[1])
    transport = PatientTransport.simulate(anatomy, acquisition, options, part(progress, 0.3, 1))
    return ScanModel(transport, acquisition, options)


@one_blas_thread()
def plan_model(model: ScanModel, progress: Progress = silent) -> Plan:
    options = model.options
    designed = 0.1 if options.refine else 0.7
    search: dict[str, Any] | None = None
    if options.searches:
        model, scan, search = search_protocol(model, fast_scan, part(progress, 0, designed))
    else:
        scan = fast_scan(model, part(progress, 0, designed))
    refinement = (
        refined_scan(model, scan, part(progress, designed, 0.7)) if options.refine else None
    )
    scan = refinement.scan if refinement else scan
    patient, reconstruction = model.anatomy.patient, options.planned_reconstruction
    schedule = to_schedule(scan.program, patient, options.couch, reconstruction)
    report = part(progress, 0.7, 1)
    assessment = assess(model, scan, schedule.digest, report, refinement, search)
    progress("Planned", 1)
    return Plan(model, schedule, scan.program, lambda: scan.beamlets, lambda: assessment)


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

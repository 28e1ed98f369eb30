"""The one way from a patient to a plan."""

from typing import Any

from ffmservice.core.kernels import one_blas_thread
from ffmservice.core.progress import Progress, part, silent
from ffmservice.devices.registry import create_device
from ffmservice.export.schedule import to_schedule
from ffmservice.geometry.case import Case
from ffmservice.planning.assessment import assess
from ffmservice.planning.optimise.design import Design, Scan
from ffmservice.planning.optimise.engines import fast_engine
from ffmservice.planning.optimise.goals import planned_task, pursue
from ffmservice.planning.options import PlanOptions
from ffmservice.planning.refine import refined_scan
from ffmservice.planning.result import Plan
from ffmservice.planning.scene.physics import PatientPhysics
from ffmservice.planning.scene.scene import Scene
from ffmservice.planning.scene.survey import survey
from ffmservice.planning.search import search_protocol


def plan(case: Case, options: PlanOptions, progress: Progress = silent) -> Plan:
    """Plan the fluence of one scan of `case`. The same inputs give the same schedule."""
    create_device(options.device, options.scanner, options.device_settings)  # fail early
    long = options.refine or options.search_arc_start or options.search_kvp
    prepared = 0.1 if long else 0.6
    scene = set_scene(case, options, part(progress, 0, prepared))
    return plan_scene(scene, part(progress, prepared, 1))


@one_blas_thread()
def set_scene(case: Case, options: PlanOptions, progress: Progress = silent) -> Scene:
    progress("Building the sensitivity map", 0)
    anatomy, acquisition = survey(case, options)
    physics = PatientPhysics.simulate(anatomy, acquisition, options, part(progress, 0.3, 1))
    return Scene(physics, acquisition, options)


@one_blas_thread()
def plan_scene(scene: Scene, progress: Progress = silent) -> Plan:
    options = scene.options
    designed = 0.1 if options.refine else 0.7
    search: dict[str, Any] | None = None
    if options.search_arc_start or options.search_kvp:
        scene, scan, search = search_protocol(scene, fast_scan, part(progress, 0, designed))
    else:
        scan = fast_scan(scene, part(progress, 0, designed))
    refinement = (
        refined_scan(scene, scan, part(progress, designed, 0.7)) if options.refine else None
    )
    scan = refinement.scan if refinement else scan
    patient, reconstruction = scene.anatomy.patient, options.planned_reconstruction
    schedule = to_schedule(scan.program, patient, options.couch, reconstruction)
    report = part(progress, 0.7, 1)
    assessment = assess(scene, scan, schedule.digest, report, refinement, search)
    progress("Planned", 1)
    return Plan(scene, schedule, scan.program, lambda: scan.beamlets, lambda: assessment)


def fast_scan(scene: Scene, progress: Progress, start: Design | None = None) -> Scan:
    """The fast engine's answer to the scene's options."""
    options = scene.options
    progress("Tracing the rays", 0)
    device = create_device(options.device, scene.acquisition.scanner, options.device_settings)
    scene.prepare(device)
    task = planned_task(scene, device, fast_engine(scene, options.planned_reconstruction))
    return pursue(task, start, part(progress, 0.2, 1))

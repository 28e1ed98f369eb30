"""Doing a job. This runs in a worker, and is the service's only way to the planner."""

import dataclasses
import os
import threading
from collections import OrderedDict
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
from google.protobuf.json_format import ParseDict

from ffmservice.core.compiling import showing_compilation
from ffmservice.core.errors import FfmError
from ffmservice.core.progress import Progress, part
from ffmservice.core.warnings import CodedWarning, code_of
from ffmservice.geometry.case import Case
from ffmservice.intake.pilots.loading import read_pilot
from ffmservice.intake.reader import read_case
from ffmservice.planning.departure import departure
from ffmservice.planning.model.transport import PatientTransport
from ffmservice.planning.planner import plan_schedule
from ffmservice.planning.prepare import PreparedCase, prepare_case
from ffmservice.planning.replan import replan
from ffmservice.planning.result import Plan
from ffmservice.planning.storage import load_plan, save_plan
from ffmservice.service.errors import explain
from ffmservice.service.files import describe_folder
from ffmservice.service.jobs import kinds
from ffmservice.service.jobs.outcome import Outcome
from ffmservice.service.logs import trace
from ffmservice.service.store.folders import remove
from ffmservice.service.stored_files import reading
from ffmservice.v1 import plan_service_pb2
from ffmservice.v1.delivery_pb2 import DeliveryRecord

_FLUENCE_FORMAT = 1
_WARM_PLANS = 4
_warm: OrderedDict[str, tuple[dict[str, str], Plan]] = OrderedDict()
"""Plans by id, each with the digests of the files that it was read from or written to."""
_patients: OrderedDict[str, PatientTransport] = OrderedDict()
"""By the `reuse_key` of the job that made them."""
_warm_lock = threading.Lock()  # a Dask worker may have several threads


def attempt(
    job: kinds.Job, out: Path, progress: Progress, early: kinds.Early | None = None
) -> Outcome:
    try:
        remove(out)  # of an earlier attempt
        out.mkdir()
        with showing_compilation(progress) as shown:
            return Outcome(_perform(job, out, shown, early))
    except Exception as failure:
        error = explain(failure)
        message = error.message.replace(os.path.join(out, ""), "")
        told = type(error)(error.reason, _without_paths(message, job))
        told.metadata = {key: _without_paths(text, job) for key, text in error.metadata.items()}
        return Outcome(error=told, trace=[] if isinstance(failure, FfmError) else trace(failure))


def warm_keys() -> list[str]:
    return [*_warm, *_patients]


def _perform(job: kinds.Job, out: Path, progress: Progress, early: kinds.Early | None) -> Any:
    match job:
        case kinds.InspectJob(sources):
            from ffmservice.intake.inspection import inspect_inputs

            with reading(sources.stored):
                return inspect_inputs(
                    sources.inputs,
                    sources.selection,
                    sensitivity=sources.sensitivity,
                    masks=dict(sources.masks),
                    progress=progress,
                )
        case kinds.PlanJob():
            return _plan(job, out, progress, early)
        case kinds.ReplanJob():
            earlier = _stored(job)
            with reading(job.pilot.stored if job.pilot else ()):
                pilot = _read_pilot(job, earlier, part(progress, 0.0, 0.2))
                made = replan(earlier, job.couch, pilot, part(progress, 0.2, 0.6))
            scheduled = _scheduled(made)
            if approved := job.approved:
                origin = earlier if approved.stored_id == job.stored_id else _stored(approved)
                scheduled.departures[approved.stored_id] = departure(origin, made, pilot)
            if early:
                early(scheduled)
            progress("Working out dose and noise", 0.6)
            return _save(made, scheduled, out, progress, job.stored.digests if job.stored else {})
        case kinds.ReportJob():
            return _draw(_stored(job), out)
        case kinds.ReplyJob():
            from ffmservice.service.jobs.replies import write_reply

            return write_reply(_stored(job), out)
        case kinds.NoticeJob():
            from ffmservice.service.jobs.replies import write_notice

            return write_notice(job, out)
        case kinds.ScoreJob():
            from ffmservice.delivery.record import score_delivery

            record, fluence = score_delivery(_stored(job), DeliveryRecord.FromString(job.record))
            if job.with_fluence:
                np.savez(out / kinds.FLUENCE_FILE, format_version=_FLUENCE_FORMAT, fluence=fluence)
            return record.dose.SerializeToString()
    raise TypeError(type(job))


def _plan(
    job: kinds.PlanJob, out: Path, progress: Progress, early: kinds.Early | None
) -> kinds.Planned:
    def prepare(report: Progress) -> PreparedCase:
        case = _read(job.sources, job, part(report, 0, 0.7))
        return prepare_case(case, job.options, part(report, 0.7, 1))

    with reading(job.sources.stored):
        kept = _patients.get(job.reuse_key)
        made = plan_schedule(
            prepare, job.options, part(progress, 0, 0.95), kept, job.schedule_first
        )
    scheduled = _scheduled(made)
    if early and job.schedule_first:
        early(scheduled)
    if job.reuse_key:
        _keep(_patients, job.reuse_key, made._model.transport)
    planned = _save(made, scheduled, out, progress, {})
    if job.plan_id:
        files = plan_service_pb2.Plan.FromString(planned.contents).files
        _keep(_warm, job.plan_id, ({file.name: file.sha256 for file in files}, made))
    if job.with_report:
        progress("Drawing the report", 0.97)
        _draw(made, out)
    return planned


def _read(sources: kinds.Sources, job: kinds.Job, progress: Progress) -> Case:
    progress("Reading the files", 0.0)
    case = read_case(
        sources.inputs,
        sources.selection,
        sensitivity=sources.sensitivity,
        masks=dict(sources.masks),
        progress=progress,
    )
    return _with_clients_names(case, job)


def _read_pilot(job: kinds.ReplanJob, earlier: Plan, progress: Progress) -> Case | None:
    if job.pilot is None:
        return None
    progress("Reading the pilot", 0.0)
    case = read_pilot(job.pilot.inputs, earlier.patient, job.pilot.selection, progress)
    return _with_clients_names(case, job)


def _with_clients_names(case: Case, job: kinds.Job) -> Case:
    warnings = (CodedWarning(code_of(each), _without_paths(each, job)) for each in case.warnings)
    return dataclasses.replace(case, warnings=tuple(warnings))


def _scheduled(made: Plan) -> kinds.Scheduled:
    message = plan_service_pb2.Plan(
        software_version=version("ffmservice"),
        schedule_digest=made.schedule.digest,
        context=made.schedule.context,
        deliverable=made.schedule.deliverable,
    )
    return kinds.Scheduled(message.SerializeToString(), made.schedule.SerializeToString())


def _save(
    made: Plan, scheduled: kinds.Scheduled, out: Path, progress: Progress, recorded: dict[str, str]
) -> kinds.Planned:
    """`recorded` has the digests of the parent's files, to which saving may link."""
    contents = plan_service_pb2.Plan()
    contents.summary.update(made.summary)
    ParseDict(made.summary, contents.results, ignore_unknown_fields=True)
    progress("Storing the plan", 0.95)
    save_plan(made, out)
    files = describe_folder(out)
    linked = [file for file in files if (out / file.name).stat().st_nlink > 1]
    if any(file.sha256 != recorded.get(file.name) for file in linked):
        remove(out)  # with the link gone, the file is written from memory
        save_plan(made, out)
        files = describe_folder(out)
    contents.files.extend(files)
    return kinds.Planned(scheduled, contents.SerializeToString())


def _draw(made: Plan, out: Path) -> None:
    from ffmservice.report.page import write_report

    write_report(made, out / kinds.REPORT_FILE)


def _stored(job: kinds.StoredPlanJob) -> Plan:
    """From memory only if that copy stands for the very files that the record names."""
    recorded = job.stored.digests if job.stored else {}
    digests, found = _warm.get(job.stored_id, (None, None))
    if found is None or digests != recorded:
        with reading(filter(None, [job.stored])):
            found = load_plan(job.folder)
    _keep(_warm, job.stored_id, (recorded, found))
    return found


def _keep(held: OrderedDict[str, Any], key: str, value: Any) -> None:
    with _warm_lock:
        held[key] = value
        held.move_to_end(key)
        while len(held) > _WARM_PLANS:
            held.popitem(last=False)


def _without_paths(text: str, job: kinds.Job) -> str:
    """Call files what the client called them."""
    homes = {os.path.join(path.parent, "") for path in kinds.paths_of(job) if len(path.parts) > 2}
    for home in sorted(homes, key=len, reverse=True):
        text = text.replace(home, "")
    return text

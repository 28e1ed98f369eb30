"""Putting a new plan into the store: its schedule first, and then its files."""

import contextlib
from pathlib import Path

from ffmservice.core.errors import FfmError
from ffmservice.service import inheritance
from ffmservice.service.jobs.kinds import Scheduled
from ffmservice.service.store.folders import flush
from ffmservice.service.store.store import SERVER, Store
from ffmservice.v1.case_service_pb2 import InspectCaseRequest
from ffmservice.v1.operation_service_pb2 import Operation
from ffmservice.v1.plan_service_pb2 import CreatePlanRequest, Plan, ReplanRequest


def plan_id_of(operation_id: str) -> str:
    """A job that runs again after a crash must find the schedule that it has already given."""
    return operation_id.replace("operation", "plan")


def case_ids_of(request: InspectCaseRequest | CreatePlanRequest | ReplanRequest) -> list[str]:
    return list((request.pilot if isinstance(request, ReplanRequest) else request.inputs).case_ids)


def add_schedule(
    store: Store,
    operation: Operation,
    request: CreatePlanRequest | ReplanRequest,
    scheduled: Scheduled,
) -> Plan:
    """Within a transaction. From its end on, the plan can be fetched and delivered."""
    plan, plan_id = Plan.FromString(scheduled.plan), plan_id_of(operation.id)
    for earlier in map(store.plans.get, store.plans.ids(id=plan_id)):
        if earlier.schedule_digest != plan.schedule_digest:
            raise FfmError(
                "PLAN_FILES_MISSING",
                f"The server lost {plan_id} before it had stored its files, and cannot make the "
                "same plan now. Ask for it again.",
            )
        return earlier
    plan.id, plan.operation_id, plan.creator = plan_id, operation.id, operation.metadata.creator
    plan.create_time.GetCurrentTime()
    details = {"digest": plan.schedule_digest, "operation_id": operation.id}
    if isinstance(request, ReplanRequest):
        _inherit(plan, store.plans.get(request.plan_id), scheduled)
        details["parent_plan_id"] = request.plan_id
    else:
        plan.options.CopyFrom(request.options)
    for case_id in case_ids_of(request):
        plan.case_digests[case_id] = store.cases.get(case_id).digest
    store.plans.put(plan.id, plan)
    store.add_schedule(plan.id, scheduled.schedule)
    store.audit(plan.creator, "plan.created", plan.id, details)
    if plan.HasField("approval"):
        source = {"plan_id": plan.approval.plan_id, "approver": plan.approval.approver}
        store.audit(SERVER, "plan.approval_inherited", plan.id, source)
    return plan


def prepare_files(store: Store, parent_id: str, contents: Plan, staged: Path) -> None:
    """Outside any transaction. A replan shares on disk the files that it has left unchanged."""
    for parent in store.plans.where(id=parent_id):
        stored = store.plan_files(parent)
        for file in contents.files:
            if file in parent.files:
                # Not every file system has hard links, and the parent's file may be damaged.
                with contextlib.suppress(OSError, FfmError):
                    link = staged / ".link"
                    link.hardlink_to(stored.path(file.name))
                    link.replace(staged / file.name)
                    link.unlink(missing_ok=True)  # it stays if the two were one file before
    flush(staged)


def add_files(store: Store, plan: Plan, contents: Plan, staged: Path) -> None:
    """Within a transaction."""
    plan.MergeFrom(contents)
    store.plan_folders.adopt(plan.id, staged)
    store.plans.put(plan.id, plan)


def _inherit(plan: Plan, parent: Plan, scheduled: Scheduled) -> None:
    plan.parent_plan_id = parent.id
    plan.case_digests.update(parent.case_digests)
    plan.options.CopyFrom(parent.options)
    departure = scheduled.departures.get(parent.approval.plan_id)
    plan.not_inherited_reasons.extend(
        inheritance.objections(parent.approval, plan.context.couch, departure)
    )
    if not plan.not_inherited_reasons:
        plan.approval.CopyFrom(parent.approval)

"""Which plans may be delivered. Call what changes the store within a transaction."""

from ffmservice.core.errors import InputError
from ffmservice.service.store.store import Store
from ffmservice.v1.plan_service_pb2 import Approval, ApprovePlanRequest, Plan
from ffmservice.v1.schedule_pb2 import CouchPose

_AXES = [field.name for field in CouchPose.DESCRIPTOR.fields]
_MAX_COMMENT_LENGTH = 2000


def approve(store: Store, approver: str, request: ApprovePlanRequest) -> Approval:
    plan = store.plans.get(request.plan_id)
    if request.schedule_digest.lower() != plan.schedule_digest:
        raise InputError(
            "APPROVAL_DIGEST_MISMATCH",
            f"That is not the digest of the schedule of {plan.id}. Give the digest that stands "
            "in the report that you checked.",
        )
    if not plan.deliverable:
        raise InputError(
            "PLAN_NOT_DELIVERABLE",
            f"No hardware can play the device {plan.context.device!r}. Plan for a real one.",
        )
    ranges = {axis: getattr(request.shifts.couch, axis) for axis in _AXES}
    if not all(0 <= value < float("inf") for value in ranges.values()):
        raise InputError("SHIFT_RANGE_INVALID", "Each range of shifts must be zero or more.")
    if len(request.comment) > _MAX_COMMENT_LENGTH:
        raise InputError("COMMENT_TOO_LONG", f"Keep it to {_MAX_COMMENT_LENGTH} characters.")
    revoke(store, approver, plan.id)
    approval = Approval(
        approver=approver,
        plan_id=plan.id,
        schedule_digest=plan.schedule_digest,
        couch=plan.context.couch,
        shifts=request.shifts if request.HasField("shifts") else None,
        comment=request.comment,
    )
    approval.approve_time.GetCurrentTime()
    plan.approval.CopyFrom(approval)
    store.plans.put(plan.id, plan)
    details = {axis: f"±{value:g}" for axis, value in ranges.items() if value}
    details |= {"new_pilot": "true"} if request.shifts.new_pilot else {}
    store.audit(approver, "plan.approved", plan.id, {"digest": plan.schedule_digest, **details})
    return approval


def revoke(store: Store, actor: str, plan_id: str) -> None:
    # A plan whose own record is damaged cannot be delivered, but its replans could.
    plans = store.plans.where(id=store.plans.require(plan_id))
    plans += store.plans.where(approved_as=plan_id)
    for plan in {plan.id: plan for plan in plans if plan.HasField("approval")}.values():
        plan.ClearField("approval")
        store.plans.put(plan.id, plan)
        store.audit(actor, "plan.approval_revoked", plan.id)


def require(plan: Plan) -> Approval:
    if not plan.HasField("approval"):
        inherit = ", and it has inherited no approval" if plan.parent_plan_id else ""
        why = "".join(f" {reason}" for reason in plan.not_inherited_reasons)
        raise InputError(
            "PLAN_NOT_APPROVED",
            f"Nobody has approved {plan.id}{inherit}.{why} Check its report, then approve its "
            "digest.",
        )
    return plan.approval

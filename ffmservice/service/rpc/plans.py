"""PlanService."""

from collections.abc import Iterator

import grpc

from ffmservice.core.errors import InputError, unknown_choice
from ffmservice.service import approvals
from ffmservice.service.dispatch import Dispatcher
from ffmservice.service.files import CHUNK_BYTES, chunks
from ffmservice.service.jobs.kinds import REPORT_FILE
from ffmservice.service.operations import Operations
from ffmservice.service.reports import Reports
from ffmservice.service.rpc.access import caller_name
from ffmservice.service.store.store import Store
from ffmservice.v1 import plan_service_pb2 as pb
from ffmservice.v1.plan_service_pb2_grpc import PlanServiceServicer
from ffmservice.v1.schedule_pb2 import Schedule

Context = grpc.ServicerContext


class PlanService(PlanServiceServicer):
    def __init__(
        self, store: Store, operations: Operations, dispatcher: Dispatcher, reports: Reports
    ) -> None:
        self._store = store
        self._operations = operations
        self._dispatcher = dispatcher
        self._reports = reports

    def CreatePlan(self, request: pb.CreatePlanRequest, context: Context) -> pb.CreatePlanResponse:
        return pb.CreatePlanResponse(operation=self._dispatcher.start(caller_name(), request))

    def Replan(self, request: pb.ReplanRequest, context: Context) -> pb.ReplanResponse:
        return pb.ReplanResponse(operation=self._dispatcher.start(caller_name(), request))

    def GetPlan(self, request: pb.GetPlanRequest, context: Context) -> pb.GetPlanResponse:
        return pb.GetPlanResponse(plan=self._store.plans.get(request.plan_id))

    def ListPlans(self, request: pb.ListPlansRequest, context: Context) -> pb.ListPlansResponse:
        only = {"patient_id": request.patient_id} if request.patient_id else {}
        plans, token = self._store.plans.page(request, _shorten, **only)
        return pb.ListPlansResponse(plans=plans, next_page_token=token)

    def GetSchedule(
        self, request: pb.GetScheduleRequest, context: Context
    ) -> Iterator[pb.GetScheduleResponse]:
        schedule = self._store.schedule(self._store.plans.get(request.plan_id))
        head = pb.GetScheduleResponse(part=schedule)
        head.part.ClearField("frames")
        yield head
        frames = schedule.frames
        step = max(1, CHUNK_BYTES * len(frames) // schedule.ByteSize())
        for start in range(0, len(frames), step):
            yield pb.GetScheduleResponse(part=Schedule(frames=frames[start : start + step]))

    def DownloadPlanFile(
        self, request: pb.DownloadPlanFileRequest, context: Context
    ) -> Iterator[pb.DownloadPlanFileResponse]:
        plan = self._operations.whole_plan(request.plan_id)
        files = {file.name: file for file in plan.files}
        if request.name == REPORT_FILE:
            file, path = self._reports.get(plan, context.is_active)
        elif request.name in files:
            file, path = files[request.name], self._store.plan_files(plan).path(request.name)
        else:
            raise unknown_choice("file", request.name[:200], [*files, REPORT_FILE])
        yield pb.DownloadPlanFileResponse(file=file)
        for chunk in chunks(path):
            yield pb.DownloadPlanFileResponse(chunk=chunk)

    def ApprovePlan(
        self, request: pb.ApprovePlanRequest, context: Context
    ) -> pb.ApprovePlanResponse:
        store, caller = self._store, caller_name()
        approval = store.requests.once(
            caller, request, pb.Approval, lambda: approvals.approve(store, caller, request)
        )
        return pb.ApprovePlanResponse(approval=approval)

    def RevokeApproval(
        self, request: pb.RevokeApprovalRequest, context: Context
    ) -> pb.RevokeApprovalResponse:
        def revoke() -> pb.RevokeApprovalResponse:
            approvals.revoke(self._store, caller_name(), request.plan_id)
            return pb.RevokeApprovalResponse()

        return self._store.requests.once(caller_name(), request, pb.RevokeApprovalResponse, revoke)

    def DeletePlan(self, request: pb.DeletePlanRequest, context: Context) -> pb.DeletePlanResponse:
        store = self._store

        def delete() -> pb.DeletePlanResponse:
            plan_id = store.plans.require(request.plan_id)
            self._operations.require_unused(plan_id)
            if any(plan.HasField("approval") for plan in store.plans.where(id=plan_id)):
                raise InputError("IN_USE", f"{plan_id} is approved. Revoke that first.")
            if holds := store.holds_on_plan(plan_id):
                raise InputError("IN_USE", f"{holds[0]} refers to {plan_id}. Delete that first.")
            store.delete_plan(caller_name(), plan_id)
            return pb.DeletePlanResponse()

        return store.requests.once(caller_name(), request, pb.DeletePlanResponse, delete)


def _shorten(plan: pb.Plan) -> None:
    plan.ClearField("summary")
    plan.ClearField("options")

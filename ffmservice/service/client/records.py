"""The half of the client that reads and deletes what a server keeps."""

import os
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Self

from grpc_health.v1 import health_pb2, health_pb2_grpc

from ffmservice.core.errors import FfmError, InputError
from ffmservice.service.client import transfers
from ffmservice.service.client.connection import Connection, Credentials
from ffmservice.v1 import audit_service_pb2 as audit
from ffmservice.v1 import case_service_pb2 as cases
from ffmservice.v1 import delivery_service_pb2 as deliveries
from ffmservice.v1 import equipment_service_pb2 as equipment
from ffmservice.v1 import operation_service_pb2 as operations
from ffmservice.v1 import plan_service_pb2 as plans
from ffmservice.v1 import route_service_pb2 as routes
from ffmservice.v1.audit_service_pb2_grpc import AuditServiceStub
from ffmservice.v1.case_service_pb2_grpc import CaseServiceStub
from ffmservice.v1.delivery_pb2 import DeliveryRecord
from ffmservice.v1.delivery_service_pb2_grpc import DeliveryServiceStub
from ffmservice.v1.equipment_service_pb2_grpc import EquipmentServiceStub
from ffmservice.v1.operation_service_pb2_grpc import OperationServiceStub
from ffmservice.v1.plan_service_pb2_grpc import PlanServiceStub
from ffmservice.v1.route_service_pb2_grpc import RouteServiceStub
from ffmservice.v1.schedule_pb2 import Schedule


class RecordClient:
    """The methods of `Client` that read and delete. Lists fetch their pages as they are read."""

    def __init__(
        self, address: str, credentials: Credentials | None = None, patience_s: float = 60.0
    ) -> None:
        """`patience_s` is how long calls are retried while the server is away or busy."""
        self._connection = Connection(address, credentials or Credentials(), patience_s)
        channel = self._connection.channel
        self._audit = AuditServiceStub(channel)
        self._cases = CaseServiceStub(channel)
        self._deliveries = DeliveryServiceStub(channel)
        self._equipment = EquipmentServiceStub(channel)
        self._operations = OperationServiceStub(channel)
        self._plans = PlanServiceStub(channel)
        self._routes = RouteServiceStub(channel)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """End the connection. Operations on the server go on."""
        self._connection.channel.close()

    def wait_until_ready(self, timeout_s: float = 300.0) -> None:
        """Return once the server is there, and its health check says SERVING.

        Raises:
            FfmError: SERVER_NOT_READY or SERVER_UNREACHABLE, after `timeout_s`.
        """
        check = health_pb2_grpc.HealthStub(self._connection.channel).Check
        deadline, serving = time.monotonic() + timeout_s, health_pb2.HealthCheckResponse.SERVING
        while True:
            try:
                if self._connection.call(check, health_pb2.HealthCheckRequest()).status == serving:
                    return
                raise FfmError("SERVER_NOT_READY", "The server has no worker ready; see its log.")
            except FfmError as error:
                is_coming = error.reason in ("SERVER_NOT_READY", "SERVER_UNREACHABLE")
                if not is_coming or time.monotonic() > deadline:
                    raise
            time.sleep(0.2)

    def get_case(self, case_id: str) -> cases.Case:
        """A case's size, digest and creator. Raises CASE_NOT_FOUND."""
        return self._connection.call(
            self._cases.GetCase, cases.GetCaseRequest(case_id=case_id)
        ).case

    def get_plan(self, plan_id: str) -> plans.Plan:
        """A plan's results, summary, context, approval and files. Raises PLAN_NOT_FOUND."""
        return self._connection.call(
            self._plans.GetPlan, plans.GetPlanRequest(plan_id=plan_id)
        ).plan

    def get_operation(self, operation_id: str) -> operations.Operation:
        """An operation's progress, or its result. Raises OPERATION_NOT_FOUND."""
        request = operations.GetOperationRequest(operation_id=operation_id)
        return self._connection.call(self._operations.GetOperation, request).operation

    def get_delivery(self, delivery_id: str) -> deliveries.Delivery:
        """A delivery, with its record but without the frames. Raises DELIVERY_NOT_FOUND."""
        request = deliveries.GetDeliveryRequest(delivery_id=delivery_id)
        return self._connection.call(self._deliveries.GetDelivery, request).delivery

    def get_reply(self, reply_id: str) -> routes.Reply:
        """A route's answer to one push, and how far it has got. Raises REPLY_NOT_FOUND."""
        request = routes.GetReplyRequest(reply_id=reply_id)
        return self._connection.call(self._routes.GetReply, request).reply

    def schedule(self, plan_id: str) -> Schedule:
        """A plan's schedule, with all its frames. Raises PLAN_NOT_FOUND."""

        def fetch() -> Schedule:
            schedule, request = Schedule(), plans.GetScheduleRequest(plan_id=plan_id)
            for answer in self._connection.stream(self._plans.GetSchedule, request):
                schedule.MergeFrom(answer.part)
            return schedule

        return self._connection.retrying(fetch)

    def delivery_record(self, delivery_id: str) -> DeliveryRecord:
        """A delivery's record, with the frames that were read back. Raises DELIVERY_NOT_FOUND."""
        request = deliveries.GetDeliveredFramesRequest(delivery_id=delivery_id)
        record, method = self.get_delivery(delivery_id).record, self._deliveries.GetDeliveredFrames
        answers = self._connection.retrying(lambda: list(self._connection.stream(method, request)))
        frames = [frame for answer in answers for frame in answer.frames]
        record.frames.extend(frames[: record.exposed_frames])  # a running scan has gone on since
        return record

    def download_fluence(self, delivery_id: str, path: str | os.PathLike[str]) -> None:
        """Write to `path` an .npz file whose `fluence` is what the delivery really sent.

        Raises:
            FfmError: DELIVERY_NOT_FOUND, OUTPUT_UNWRITABLE or DOWNLOAD_DAMAGED.
        """
        request = deliveries.DownloadFluenceRequest(delivery_id=delivery_id)
        transfers.download(self._connection, self._deliveries.DownloadFluence, request, Path(path))

    def list_cases(self) -> Iterator[cases.Case]:
        """All cases, newest first."""
        return self._connection.pages(self._cases.ListCases, cases.ListCasesRequest(), "cases")

    def list_received(self) -> Iterator[cases.ReceivedSeries]:
        """The DICOM series that were pushed to the server, newest first."""
        request = cases.ListReceivedSeriesRequest()
        return self._connection.pages(self._cases.ListReceivedSeries, request, "series")

    def list_outbox(self) -> Iterator[routes.Reply]:
        """The routes' replies, sent or not, newest first."""
        request = routes.ListRepliesRequest()
        return self._connection.pages(self._routes.ListReplies, request, "replies")

    def list_plans(self, patient_id: str = "") -> Iterator[plans.Plan]:
        """All plans, or those of one `patient_id`, newest first."""
        request = plans.ListPlansRequest(patient_id=patient_id)
        return self._connection.pages(self._plans.ListPlans, request, "plans")

    def list_operations(self, unfinished_only: bool = False) -> Iterator[operations.Operation]:
        """All operations, or only those that are not done, newest first."""
        request = operations.ListOperationsRequest(unfinished_only=unfinished_only)
        return self._connection.pages(self._operations.ListOperations, request, "operations")

    def list_deliveries(self, plan_id: str = "") -> Iterator[deliveries.Delivery]:
        """All deliveries, or those of one plan, newest first and without their frames."""
        request = deliveries.ListDeliveriesRequest(plan_id=plan_id)
        return self._connection.pages(self._deliveries.ListDeliveries, request, "deliveries")

    def list_audit(self, resource_id: str = "") -> Iterator[audit.AuditEvent]:
        """The audit trail, or its events for one id, newest first."""
        request = audit.ListAuditEventsRequest(resource_id=resource_id)
        return self._connection.pages(self._audit.ListAuditEvents, request, "events")

    def list_devices(self, scanner: str = "") -> Iterator[equipment.DeviceCapability]:
        """The server's devices, with their limits on the preset `scanner`."""
        request = equipment.ListDevicesRequest(scanner=scanner)
        return self._connection.pages(self._equipment.ListDevices, request, "devices")

    def list_scanners(self) -> Iterator[equipment.ScannerPreset]:
        """The server's scanner presets, with the digests that a context needs."""
        request = equipment.ListScannersRequest()
        return self._connection.pages(self._equipment.ListScanners, request, "scanners")

    def list_controllers(self) -> Iterator[equipment.Controller]:
        """The server's controllers, each with its device, or with why it does not answer."""
        request = equipment.ListControllersRequest()
        return self._connection.pages(self._equipment.ListControllers, request, "controllers")

    def delete(self, record_id: str) -> None:
        """Delete a case, plan, operation, delivery or reply, or a received series by its UID.

        Raises:
            InputError: ID_INVALID, or IN_USE if it is unfinished, approved or needed by another
                record.
        """
        if record_id[:1].isdigit():
            request = cases.DeleteReceivedSeriesRequest(series_instance_uid=record_id)
            self._connection.call(self._cases.DeleteReceivedSeries, request)
            return
        kind = record_id.partition("-")[0]
        calls = {
            "case": (self._cases.DeleteCase, cases.DeleteCaseRequest),
            "plan": (self._plans.DeletePlan, plans.DeletePlanRequest),
            "operation": (self._operations.DeleteOperation, operations.DeleteOperationRequest),
            "delivery": (self._deliveries.DeleteDelivery, deliveries.DeleteDeliveryRequest),
            "reply": (self._routes.DeleteReply, routes.DeleteReplyRequest),
        }
        if kind not in calls:
            starts = ", ".join(f"{name}-" for name in calls)
            raise InputError("ID_INVALID", f"{record_id!r} is no id. One starts with {starts}.")
        method, request_type = calls[kind]
        self._connection.call(method, request_type(**{f"{kind}_id": record_id}))

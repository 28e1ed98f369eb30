"""One method for each thing that a console does."""

import contextlib
import os
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from datetime import timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Any

import grpc
from google.protobuf.json_format import MessageToDict

from ffmservice.core.errors import FfmError
from ffmservice.core.progress import Progress, part, silent
from ffmservice.geometry.couch import CouchPose
from ffmservice.service import errors
from ffmservice.service import options as option_messages
from ffmservice.service.client import transfers
from ffmservice.service.client.records import RecordClient
from ffmservice.service.files import check_name
from ffmservice.service.jobs.kinds import REPORT_FILE
from ffmservice.v1 import case_service_pb2 as cases
from ffmservice.v1 import delivery_service_pb2 as deliveries
from ffmservice.v1 import operation_service_pb2 as operations
from ffmservice.v1 import plan_service_pb2 as plans
from ffmservice.v1 import schedule_pb2

if TYPE_CHECKING:
    from ffmservice.intake.selection import Selection
    from ffmservice.planning.options import PlanOptions

PathLike = str | os.PathLike[str]

_BUSY = ("TOO_MANY_STREAMS", "RATE_LIMITED")
_POLL_S = 0.25


class Client(RecordClient):
    """A connection to `ffm serve`. Threads may share it, and a `with` block closes it.

    A method that waits for an operation cancels it on Ctrl-C, or if `progress` raises. Failures
    raise the `FfmError` that the same work raises in process. Besides those that it names, any
    method can fail with SERVER_UNREACHABLE, ROLE_MISSING, DISK_FULL or STORED_FILE_DAMAGED, and
    with CASE_NOT_FOUND or the like for an unknown id. docs/api.md lists all reasons.

    Args:
        address: The server's HOST:PORT. Any address but loopback is reached with TLS.
        credentials: The token and certificates, if the server asks for any.
        patience_s: How long calls are retried while the server is away or busy.
    """

    def upload(
        self,
        inputs: PathLike | Sequence[PathLike],
        sensitivity: PathLike | None = None,
        masks: Mapping[str, PathLike] | None = None,
        progress: Progress = silent,
    ) -> cases.Case:
        """Send files as one case. Nothing is kept unless all of it arrives.

        Args:
            inputs: Files, folders and zips, as for `ffm plan`.
            sensitivity: A file with your own sensitivity map.
            masks: Image files, by the name of the structure that each holds.
            progress: Called with a stage and the share that is done. If it raises, the upload ends.

        Returns:
            The stored case, whose `id` other methods take.

        Raises:
            InputError: A file cannot be read, or the case is over the server's limits
                (UPLOAD_TOO_LARGE).
        """
        paths = [inputs] if isinstance(inputs, str | os.PathLike) else inputs
        return transfers.upload(
            self._connection,
            self._cases.UploadCase,
            [Path(path) for path in paths],
            Path(sensitivity) if sensitivity else None,
            {name: Path(path) for name, path in (masks or {}).items()},
            progress,
        )

    def import_case(self, uids: str | Sequence[str], instance_count: int = 0) -> cases.Case:
        """Make a case of DICOM objects that were pushed to the server.

        Args:
            uids: Of studies, series or single objects. Each brings the objects that it refers to.
            instance_count: How many objects make the case. With 0, structure sets must list all the
                images.

        Returns:
            The stored case.

        Raises:
            InputError: UID_NOT_RECEIVED, or CASE_INCOMPLETE while objects may be missing.
        """
        request = cases.ImportCaseRequest(uids=_listed(uids), instance_count=instance_count)
        return self._connection.call(self._cases.ImportCase, request).case

    def inspect(
        self, case_ids: str | Sequence[str], selection: "Selection | None" = None
    ) -> dict[str, Any]:
        """Tell what cases hold, without planning.

        Args:
            case_ids: One case, or several that are read together.
            selection: Choices among their series, structure sets and RT plans.

        Returns:
            What `ffm inspect --json` prints.

        Raises:
            InputError: The files cannot be read.
        """
        request = cases.InspectCaseRequest(inputs=_inputs(case_ids, selection))
        return MessageToDict(self._run(self._cases.InspectCase, request, silent).inspection)

    def plan(
        self,
        case_ids: str | Sequence[str],
        options: "PlanOptions",
        selection: "Selection | None" = None,
        *,
        schedule_only: bool = False,
        on_couch: bool = False,
        timeout_s: float | None = None,
        progress: Progress = silent,
    ) -> plans.Plan:
        """Plan a scan on the server, and wait for it.

        Args:
            case_ids: One case, or several that are read together.
            options: The target, scanner, device, goal and limits.
            selection: Choices among the series, structure sets and RT plans.
            schedule_only: Return as soon as the schedule can be fetched, which may be before the
                plan has its summary and files.
            on_couch: Whether a patient waits, which puts the job ahead of routine ones.
            timeout_s: A deadline that includes the wait for a worker.
            progress: Called with a stage and the share that is done. If it raises, the job is
                cancelled.

        Returns:
            The plan's record, with its `results` and `summary`. It is not approved.

        Raises:
            InputError: The files or the options are refused.
            InfeasibleError: No fluence meets the limits.
            FfmError: QUEUE_FULL or DEADLINE_EXCEEDED.
        """
        request = plans.CreatePlanRequest(
            inputs=_inputs(case_ids, selection),
            options=option_messages.to_message(options),
            scheduling=_scheduling(on_couch, timeout_s),
            schedule_first=schedule_only,
        )
        return self.get_plan(
            self._run(self._plans.CreatePlan, request, progress, schedule_only).metadata.plan_id
        )

    def replan(
        self,
        plan_id: str,
        couch: CouchPose | None = None,
        pilot_ids: str | Sequence[str] = (),
        selection: "Selection | None" = None,
        *,
        schedule_only: bool = False,
        on_couch: bool = True,
        timeout_s: float | None = None,
        progress: Progress = silent,
    ) -> plans.Plan:
        """Make a new plan for today's read-out of the couch, or for today's pilot.

        Args:
            plan_id: The plan to start from, which stays as it is.
            couch: Today's read-out; by default that plan's.
            pilot_ids: The cases that hold today's pilot.
            selection: Choices among the pilot's files.
            schedule_only: Return as soon as the plan can be delivered, which may be before it has
                its summary and files.
            on_couch: Whether a patient waits, which puts the job ahead of routine ones.
            timeout_s: A deadline that includes the wait for a worker.
            progress: Called with a stage and the share that is done. If it raises, the job is
                cancelled.

        Returns:
            The new plan's record. It has an `approval` only if it has inherited one.

        Raises:
            InputError: The pose or the pilot is refused.
            InfeasibleError: No fluence meets the plan's limits any longer.
            FfmError: QUEUE_FULL or DEADLINE_EXCEEDED.
        """
        request = plans.ReplanRequest(
            plan_id=plan_id,
            couch=_couch(couch),
            pilot=_inputs(pilot_ids, selection) if pilot_ids else None,
            scheduling=_scheduling(on_couch, timeout_s),
        )
        return self.get_plan(
            self._run(self._plans.Replan, request, progress, schedule_only).metadata.plan_id
        )

    def download(
        self, plan_id: str, folder: PathLike, report: bool = True, progress: Progress = silent
    ) -> None:
        """Write the files that `ffm plan` writes, in place of any with the same names.

        Args:
            plan_id: The plan. If its files are still to come, this waits for them.
            folder: Where to write. It is made if need be.
            report: Whether to fetch report.html too.
            progress: Called before each file.

        Raises:
            FfmError: OUTPUT_UNWRITABLE, or DOWNLOAD_DAMAGED if a file did not arrive whole.
        """
        if not (plan := self.get_plan(plan_id)).files:
            plan = self.get_plan(self.wait(plan.operation_id).plan_id)
        names = [file.name for file in plan.files] + [REPORT_FILE] * report
        for index, name in enumerate(names):
            progress(f"Fetching {name}", index / len(names))
            self.download_file(plan_id, name, folder)

    def download_file(self, plan_id: str, name: str, folder: PathLike) -> None:
        """Write into `folder` the file `name`, which is one of the plan's `files` or report.html.

        Raises:
            FfmError: UNKNOWN_FILE, or as for `download`.
        """
        check_name(name)
        request = plans.DownloadPlanFileRequest(plan_id=plan_id, name=name)
        transfers.download(
            self._connection, self._plans.DownloadPlanFile, request, Path(folder, name)
        )

    def plan_files(
        self,
        inputs: PathLike | Sequence[PathLike],
        options: "PlanOptions",
        folder: PathLike,
        selection: "Selection | None" = None,
        sensitivity: PathLike | None = None,
        masks: Mapping[str, PathLike] | None = None,
        report: bool = True,
        progress: Progress = silent,
    ) -> plans.Plan:
        """Upload, plan and download. If planning fails, the server does not keep the files.

        The arguments and errors are those of `upload`, `plan` and `download`.

        Returns:
            The plan's record.
        """
        case = self.upload(inputs, sensitivity, masks, part(progress, 0.0, 0.1))
        with _on_failure(lambda: self.delete(case.id)):
            plan = self.plan(case.id, options, selection, progress=part(progress, 0.1, 0.8))
        self.download(plan.id, folder, report, part(progress, 0.8, 1.0))
        return plan

    def approve(
        self,
        plan_id: str,
        schedule_digest: str,
        shifts: CouchPose | None = None,
        new_pilot: bool = False,
        comment: str = "",
    ) -> plans.Approval:
        """Allow a plan to be delivered. This replaces an earlier approval of it.

        Args:
            plan_id: The plan.
            schedule_digest: The digest in the report that the approver has checked.
            shifts: How far each axis of the couch may move, either way, for a replan to inherit the
                approval. docs/api.md has the other conditions.
            new_pilot: Whether a replan on a new pilot may inherit it.
            comment: Kept with the approval.

        Returns:
            The approval, with its approver and time.

        Raises:
            InputError: APPROVAL_DIGEST_MISMATCH, PLAN_NOT_DELIVERABLE or SHIFT_RANGE_INVALID.
        """
        inherited = plans.ShiftRange(couch=_couch(shifts), new_pilot=new_pilot)
        request = plans.ApprovePlanRequest(
            plan_id=plan_id,
            schedule_digest=schedule_digest,
            shifts=inherited if shifts or new_pilot else None,
            comment=comment,
        )
        return self._connection.call(self._plans.ApprovePlan, request).approval

    def revoke(self, plan_id: str) -> None:
        """Withdraw a plan's approval, also from its replans. A scan under way goes on."""
        request = plans.RevokeApprovalRequest(plan_id=plan_id)
        self._connection.call(self._plans.RevokeApproval, request)

    def prepare(
        self, plan_id: str, controller: str, context: schedule_pb2.ScanContext
    ) -> deliveries.Delivery:
        """Check a plan, load it and reserve the device. Nothing is exposed.

        Args:
            plan_id: An approved plan.
            controller: A name from `list_controllers`.
            context: The patient and the room as they are now.

        Returns:
            The delivery, whose `id` `start` and `stop` take.

        Raises:
            FfmError: PLAN_NOT_APPROVED, CONTEXT_MISMATCH, DEVICE_BUSY, CONTROLLER_UNREACHABLE, or
                another refusal that docs/delivery.md lists.
        """
        request = deliveries.PrepareDeliveryRequest(
            plan_id=plan_id, controller=controller, context=context
        )
        return self._connection.call(self._deliveries.PrepareDelivery, request).delivery

    def start(self, delivery_id: str, progress: Progress = silent) -> deliveries.Delivery:
        """Switch the beam on, and wait for the scan's end.

        Args:
            delivery_id: From `prepare`. A delivery starts at most once.
            progress: Called with a stage and the share that is done. If it raises, the beam stops.

        Returns:
            The completed delivery, with its dose.

        Raises:
            InputError: DELIVERY_NOT_PREPARED or PLAN_NOT_APPROVED. Nothing was exposed by this
                call.
            FfmError: DELIVERY_STOPPED, DELIVERY_UNCONFIRMED or CANCELLED, if the scan ended early.
                `get_delivery` then has the record.
        """
        request = deliveries.StartDeliveryRequest(delivery_id=delivery_id)
        with _on_failure(lambda: self.stop(delivery_id)):
            started = self._connection.call(self._deliveries.StartDelivery, request)
            self.wait(started.operation.id, progress)
        return self.get_delivery(delivery_id)

    def stop(self, delivery_id: str) -> deliveries.Delivery:
        """Stop the beam or free the device, and return the delivery. It is safe in any state."""
        request = deliveries.StopDeliveryRequest(delivery_id=delivery_id)
        return self._connection.call(self._deliveries.StopDelivery, request).delivery

    def deliver(
        self,
        plan_id: str,
        controller: str,
        context: schedule_pb2.ScanContext,
        progress: Progress = silent,
    ) -> deliveries.Delivery:
        """Call `prepare` and then `start`, with their arguments, result and errors."""
        return self.start(self.prepare(plan_id, controller, context).id, progress)

    def wait(
        self, operation_id: str, progress: Progress = silent, schedule_only: bool = False
    ) -> operations.Operation:
        """Follow an operation to its end, also across a restart of the server.

        Args:
            operation_id: The operation. It goes on if this call is interrupted.
            progress: Called with a stage and the share that is done.
            schedule_only: Return once the operation has stored a schedule.

        Returns:
            The operation, with its result.

        Raises:
            FfmError: The error with which the operation has ended.
        """
        request = operations.WatchOperationRequest(operation_id=operation_id)

        def follow(operation: operations.Operation) -> bool:
            progress(operation.metadata.stage, operation.metadata.progress)
            return operation.done or bool(schedule_only and operation.metadata.plan_id)

        def watch() -> operations.Operation | None:
            """Nothing if the server is too busy to tell. That is no reason to give the work up."""
            try:
                for answer in self._connection.stream(self._operations.WatchOperation, request):
                    if follow(answer.operation):
                        return answer.operation
            except grpc.RpcError as failure:
                if getattr(errors.from_call(failure), "reason", "") not in _BUSY:
                    raise
            return None

        while (operation := self._connection.retrying(watch)) is None:
            time.sleep(_POLL_S)
            try:
                operation = self.get_operation(operation_id)
            except FfmError as error:
                if error.reason not in _BUSY:
                    raise
            else:
                if follow(operation):
                    break
        if operation.HasField("error"):
            raise errors.from_message(operation.error)
        return operation

    def cancel(self, operation_id: str) -> operations.Operation:
        """Cancel a job or a scan, and return its operation. One that is done stays as it is."""
        request = operations.CancelOperationRequest(operation_id=operation_id)
        return self._connection.call(self._operations.CancelOperation, request).operation

    def _run(
        self, method: Any, request: Any, progress: Progress, schedule_only: bool = False
    ) -> operations.Operation:
        operation_id = self._connection.call(method, request).operation.id
        with _on_failure(lambda: self.cancel(operation_id)):
            return self.wait(operation_id, progress, schedule_only)


@contextlib.contextmanager
def _on_failure(undo: Callable[[], object]) -> Iterator[None]:
    try:
        yield
    except BaseException as error:
        if getattr(error, "reason", "") != "SERVER_UNREACHABLE":
            with contextlib.suppress(FfmError):
                undo()
        raise


def _listed(names: str | Sequence[str]) -> Sequence[str]:
    return [names] if isinstance(names, str) else names


def _inputs(case_ids: str | Sequence[str], selection: "Selection | None") -> cases.Inputs:
    inputs = cases.Inputs(case_ids=_listed(case_ids))
    if selection:
        inputs.selection.update(selection.model_dump(mode="json", exclude_defaults=True))
    return inputs


def _couch(couch: CouchPose | None) -> schedule_pb2.CouchPose | None:
    return schedule_pb2.CouchPose(**couch.model_dump()) if couch else None


def _scheduling(on_couch: bool, timeout_s: float | None) -> operations.Scheduling:
    scheduling = operations.Scheduling(patient_on_couch=on_couch)
    if timeout_s is not None:
        scheduling.timeout.FromTimedelta(timedelta(seconds=timeout_s))
    return scheduling

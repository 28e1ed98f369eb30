"""CaseService."""

import contextlib
import threading
from collections.abc import Iterator
from pathlib import Path

import grpc

from ffmservice.core.errors import InputError
from ffmservice.service import uploads
from ffmservice.service.dispatch import Dispatcher
from ffmservice.service.operations import Operations
from ffmservice.service.rpc.access import caller_name
from ffmservice.service.settings import Quotas
from ffmservice.service.store.folders import flush
from ffmservice.service.store.store import Store
from ffmservice.v1 import case_service_pb2 as pb
from ffmservice.v1.case_service_pb2_grpc import CaseServiceServicer

Context = grpc.ServicerContext
_MAX_UIDS = 5000


class CaseService(CaseServiceServicer):
    def __init__(
        self, store: Store, operations: Operations, dispatcher: Dispatcher, quotas: Quotas
    ) -> None:
        self._store = store
        self._operations = operations
        self._dispatcher = dispatcher
        self._quotas = quotas

    def UploadCase(
        self, request_iterator: Iterator[pb.UploadCaseRequest], context: Context
    ) -> pb.UploadCaseResponse:
        store, caller = self._store, caller_name()
        with _unless_stalled(request_iterator, context, self._quotas.upload_pause_s) as requests:
            header = next(requests, pb.UploadCaseRequest()).header
            if earlier := store.requests.recall(caller, header, pb.Case):
                return pb.UploadCaseResponse(case=earlier)
            store.need_space(uploads.check_header(header, self._quotas))
            with store.staging.folder() as staged:
                uploads.receive(header, (request.chunk for request in requests), staged)
                case = self._keep(
                    header, "case.uploaded", staged, list(header.files), header.layout
                )
        return pb.UploadCaseResponse(case=case)

    def ImportCase(self, request: pb.ImportCaseRequest, context: Context) -> pb.ImportCaseResponse:
        store = self._store
        if earlier := store.requests.recall(caller_name(), request, pb.Case):
            return pb.ImportCaseResponse(case=earlier)
        if not 0 < len(request.uids) <= _MAX_UIDS:
            raise InputError("INPUTS_INVALID", f"Give between 1 and {_MAX_UIDS} UIDs.")
        with store.staging.folder() as staged:
            with store.database.transaction():  # so that no object is replaced meanwhile
                found = store.inbox.gather(request.uids, request.instance_count)
                files = uploads.stage_received(found, staged)
            files.check()
            case = self._keep(request, "case.imported", staged, [each.file for each in found])
        return pb.ImportCaseResponse(case=case)

    def ListReceivedSeries(
        self, request: pb.ListReceivedSeriesRequest, context: Context
    ) -> pb.ListReceivedSeriesResponse:
        series, token = self._store.inbox.series.page(request)
        return pb.ListReceivedSeriesResponse(series=series, next_page_token=token)

    def DeleteReceivedSeries(
        self, request: pb.DeleteReceivedSeriesRequest, context: Context
    ) -> pb.DeleteReceivedSeriesResponse:
        def delete() -> pb.DeleteReceivedSeriesResponse:
            self._store.inbox.remove(request.series_instance_uid)
            # Not the UID, which leads to a patient.
            self._store.audit(caller_name(), "received.deleted", "")
            return pb.DeleteReceivedSeriesResponse()

        answer_type = pb.DeleteReceivedSeriesResponse
        return self._store.requests.once(caller_name(), request, answer_type, delete)

    def InspectCase(
        self, request: pb.InspectCaseRequest, context: Context
    ) -> pb.InspectCaseResponse:
        return pb.InspectCaseResponse(operation=self._dispatcher.start(caller_name(), request))

    def GetCase(self, request: pb.GetCaseRequest, context: Context) -> pb.GetCaseResponse:
        return pb.GetCaseResponse(case=self._store.cases.get(request.case_id))

    def ListCases(self, request: pb.ListCasesRequest, context: Context) -> pb.ListCasesResponse:
        cases, token = self._store.cases.page(request)
        return pb.ListCasesResponse(cases=cases, next_page_token=token)

    def DeleteCase(self, request: pb.DeleteCaseRequest, context: Context) -> pb.DeleteCaseResponse:
        def delete() -> pb.DeleteCaseResponse:
            self._operations.require_unused(request.case_id)
            self._store.delete_case(caller_name(), request.case_id)
            return pb.DeleteCaseResponse()

        return self._store.requests.once(caller_name(), request, pb.DeleteCaseResponse, delete)

    def _keep(
        self,
        request: object,
        action: str,
        staged: Path,
        files: list[pb.File],
        layout: pb.CaseLayout | None = None,
    ) -> pb.Case:
        store, caller = self._store, caller_name()
        flush(staged)
        return store.requests.once(
            caller, request, pb.Case, lambda: store.add_case(caller, action, staged, files, layout)
        )


@contextlib.contextmanager
def _unless_stalled(
    requests: Iterator[pb.UploadCaseRequest], context: Context, pause_s: float
) -> Iterator[Iterator[pb.UploadCaseRequest]]:
    """Cancel a call whose client has sent nothing for between one and two pauses."""
    heard, ended = threading.Event(), threading.Event()

    def relay() -> Iterator[pb.UploadCaseRequest]:
        for request in requests:
            heard.set()
            yield request
        ended.set()

    def watch() -> None:
        while not ended.wait(pause_s):
            if not heard.is_set():
                context.cancel()
            heard.clear()

    threading.Thread(target=watch, daemon=True).start()
    try:
        yield relay()
    finally:
        ended.set()

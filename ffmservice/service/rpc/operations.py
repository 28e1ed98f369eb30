"""OperationService."""

from collections.abc import Iterator

import grpc

from ffmservice.core.errors import InputError
from ffmservice.service.deliveries import Deliveries
from ffmservice.service.dispatch import Dispatcher
from ffmservice.service.operations import Operations
from ffmservice.service.rpc.access import CALLER, caller_name
from ffmservice.service.store.store import Store
from ffmservice.v1 import operation_service_pb2 as pb
from ffmservice.v1.operation_service_pb2_grpc import OperationServiceServicer

Context = grpc.ServicerContext


class OperationService(OperationServiceServicer):
    def __init__(
        self, store: Store, operations: Operations, dispatcher: Dispatcher, deliveries: Deliveries
    ) -> None:
        self._store = store
        self._operations = operations
        self._dispatcher = dispatcher
        self._deliveries = deliveries

    def GetOperation(
        self, request: pb.GetOperationRequest, context: Context
    ) -> pb.GetOperationResponse:
        return pb.GetOperationResponse(operation=self._operations.get(request.operation_id))

    def WatchOperation(
        self, request: pb.WatchOperationRequest, context: Context
    ) -> Iterator[pb.WatchOperationResponse]:
        for operation in self._operations.watch(request.operation_id, context.is_active):
            yield pb.WatchOperationResponse(operation=operation)

    def ListOperations(
        self, request: pb.ListOperationsRequest, context: Context
    ) -> pb.ListOperationsResponse:
        only = {"done": False} if request.unfinished_only else {}
        stored, token = self._store.operations.page(request, **only)
        latest = [found if found.done else self._operations.get(found.id) for found in stored]
        latest = [found for found in latest if not (request.unfinished_only and found.done)]
        return pb.ListOperationsResponse(operations=latest, next_page_token=token)

    def CancelOperation(
        self, request: pb.CancelOperationRequest, context: Context
    ) -> pb.CancelOperationResponse:
        """A repeat finds the operation done, so there is nothing to remember."""
        operation = self._operations.get(request.operation_id)
        if operation.metadata.kind == pb.OPERATION_KIND_DELIVER:
            CALLER.get().require("deliver")
            self._deliveries.stop(caller_name(), operation.metadata.delivery_id)
        else:
            self._dispatcher.cancel(caller_name(), operation.id)
        return pb.CancelOperationResponse(operation=self._operations.get(operation.id))

    def DeleteOperation(
        self, request: pb.DeleteOperationRequest, context: Context
    ) -> pb.DeleteOperationResponse:
        def delete() -> pb.DeleteOperationResponse:
            stored = self._store.operations.where(
                id=self._store.operations.require(request.operation_id)
            )
            if not all(operation.done for operation in stored):
                raise InputError("IN_USE", "The operation is not done. Wait, or cancel it.")
            self._store.operations.delete(request.operation_id)
            return pb.DeleteOperationResponse()

        self._operations.store_told_results()
        return self._store.requests.once(caller_name(), request, pb.DeleteOperationResponse, delete)

"""AuditService."""

import grpc

from ffmservice.service.store.store import Store
from ffmservice.v1 import audit_service_pb2 as pb
from ffmservice.v1.audit_service_pb2_grpc import AuditServiceServicer


class AuditService(AuditServiceServicer):
    def __init__(self, store: Store) -> None:
        self._store = store

    def ListAuditEvents(
        self, request: pb.ListAuditEventsRequest, context: grpc.ServicerContext
    ) -> pb.ListAuditEventsResponse:
        only = {"resource_id": request.resource_id} if request.resource_id else {}
        events, token = self._store.events.page(request, **only)
        return pb.ListAuditEventsResponse(events=events, next_page_token=token)

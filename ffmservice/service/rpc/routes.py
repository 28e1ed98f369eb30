"""RouteService."""

import grpc

from ffmservice.service.rpc.access import caller_name
from ffmservice.service.store.store import Store
from ffmservice.v1 import route_service_pb2 as pb
from ffmservice.v1.route_service_pb2_grpc import RouteServiceServicer

Context = grpc.ServicerContext


class RouteService(RouteServiceServicer):
    def __init__(self, store: Store) -> None:
        self._store = store

    def GetReply(self, request: pb.GetReplyRequest, context: Context) -> pb.GetReplyResponse:
        return pb.GetReplyResponse(reply=self._store.replies.get(request.reply_id))

    def ListReplies(
        self, request: pb.ListRepliesRequest, context: Context
    ) -> pb.ListRepliesResponse:
        replies, token = self._store.replies.page(request)
        return pb.ListRepliesResponse(replies=replies, next_page_token=token)

    def DeleteReply(
        self, request: pb.DeleteReplyRequest, context: Context
    ) -> pb.DeleteReplyResponse:
        def delete() -> pb.DeleteReplyResponse:
            self._store.delete_reply(caller_name(), request.reply_id)
            return pb.DeleteReplyResponse()

        return self._store.requests.once(caller_name(), request, pb.DeleteReplyResponse, delete)

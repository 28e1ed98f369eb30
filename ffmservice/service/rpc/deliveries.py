"""DeliveryService."""

from collections.abc import Iterator

import grpc

from ffmservice.core.errors import InputError
from ffmservice.service.deliveries import Deliveries
from ffmservice.service.files import CHUNK_BYTES, chunks, describe
from ffmservice.service.jobs.kinds import FLUENCE_FILE
from ffmservice.service.jobs.pool import Pool
from ffmservice.service.operations import Operations
from ffmservice.service.rpc.access import caller_name
from ffmservice.service.store.store import Store, is_active
from ffmservice.service.supervisor import score_job
from ffmservice.v1 import delivery_service_pb2 as pb
from ffmservice.v1.delivery_service_pb2_grpc import DeliveryServiceServicer

Context = grpc.ServicerContext


class DeliveryService(DeliveryServiceServicer):
    def __init__(
        self, store: Store, operations: Operations, deliveries: Deliveries, pool: Pool
    ) -> None:
        self._store = store
        self._operations = operations
        self._deliveries = deliveries
        self._pool = pool

    def PrepareDelivery(
        self, request: pb.PrepareDeliveryRequest, context: Context
    ) -> pb.PrepareDeliveryResponse:
        delivery = self._deliveries.prepare(caller_name(), request)
        return pb.PrepareDeliveryResponse(delivery=_without_frames(delivery))

    def StartDelivery(
        self, request: pb.StartDeliveryRequest, context: Context
    ) -> pb.StartDeliveryResponse:
        return pb.StartDeliveryResponse(operation=self._deliveries.start(caller_name(), request))

    def StopDelivery(
        self, request: pb.StopDeliveryRequest, context: Context
    ) -> pb.StopDeliveryResponse:
        """No request_id can keep a stop from being carried out, and a repeat changes nothing."""
        delivery = self._deliveries.stop(caller_name(), request.delivery_id)
        return pb.StopDeliveryResponse(delivery=_without_frames(delivery))

    def GetDelivery(
        self, request: pb.GetDeliveryRequest, context: Context
    ) -> pb.GetDeliveryResponse:
        delivery = self._deliveries.get(request.delivery_id)
        return pb.GetDeliveryResponse(delivery=_without_frames(delivery))

    def GetDeliveredFrames(
        self, request: pb.GetDeliveredFramesRequest, context: Context
    ) -> Iterator[pb.GetDeliveredFramesResponse]:
        record = self._deliveries.get(request.delivery_id).record
        step = max(1, CHUNK_BYTES * len(record.frames) // record.ByteSize())
        for start in range(0, len(record.frames), step):
            yield pb.GetDeliveredFramesResponse(frames=record.frames[start : start + step])

    def DownloadFluence(
        self, request: pb.DownloadFluenceRequest, context: Context
    ) -> Iterator[pb.DownloadFluenceResponse]:
        store, delivery = self._store, self._deliveries.get(request.delivery_id)
        self._operations.whole_plan(delivery.plan_id)
        with store.staging.folder() as out:
            self._pool.run(score_job(store, delivery, with_fluence=True), out)
            yield pb.DownloadFluenceResponse(file=describe(FLUENCE_FILE, out / FLUENCE_FILE))
            for chunk in chunks(out / FLUENCE_FILE):
                yield pb.DownloadFluenceResponse(chunk=chunk)

    def ListDeliveries(
        self, request: pb.ListDeliveriesRequest, context: Context
    ) -> pb.ListDeliveriesResponse:
        only = {"plan_id": request.plan_id} if request.plan_id else {}
        deliveries, token = self._store.deliveries.page(request, _without_frames, **only)
        latest = [
            _without_frames(self._deliveries.get(it.id)) if is_active(it) else it
            for it in deliveries
        ]
        return pb.ListDeliveriesResponse(deliveries=latest, next_page_token=token)

    def DeleteDelivery(
        self, request: pb.DeleteDeliveryRequest, context: Context
    ) -> pb.DeleteDeliveryResponse:
        store = self._store

        def delete() -> pb.DeleteDeliveryResponse:
            for delivery in store.deliveries.where(
                id=store.deliveries.require(request.delivery_id)
            ):
                if is_active(delivery) or not self._operations.is_done(delivery.operation_id):
                    raise InputError("IN_USE", f"{delivery.id} has not ended. Wait, or stop it.")
            store.delete_delivery(caller_name(), request.delivery_id)
            return pb.DeleteDeliveryResponse()

        return store.requests.once(caller_name(), request, pb.DeleteDeliveryResponse, delete)


def _without_frames(delivery: pb.Delivery) -> pb.Delivery:
    delivery.record.ClearField("frames")
    return delivery

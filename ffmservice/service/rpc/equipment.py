"""EquipmentService."""

import dataclasses
import math
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING

import grpc

from ffmservice.core.errors import FfmError
from ffmservice.service.paging import page_of
from ffmservice.v1 import equipment_service_pb2 as pb
from ffmservice.v1.equipment_service_pb2_grpc import EquipmentServiceServicer

if TYPE_CHECKING:
    from ffmservice.delivery.link import Link

Context = grpc.ServicerContext
_DEFAULT_SCANNER = "truebeam-thorax"


class EquipmentService(EquipmentServiceServicer):
    def __init__(self, links: Mapping[str, "Link"]) -> None:
        self._links = links

    def ListDevices(
        self, request: pb.ListDevicesRequest, context: Context
    ) -> pb.ListDevicesResponse:
        from ffmservice.devices.registry import list_devices
        from ffmservice.geometry.scanner import scanner_preset

        scanner = scanner_preset(request.scanner or _DEFAULT_SCANNER)
        page, token = page_of(list_devices(scanner), request, "devices")
        response = pb.ListDevicesResponse(next_page_token=token)
        for found in page:
            device = response.devices.add(
                name=found.name,
                provider=found.provider,
                summary=found.summary,
                deliverable=found.deliverable,
                settings_digest=found.settings_digest,
                error=found.error,
            )
            device.settings.update(found.settings)
            for axis in map(dataclasses.asdict, found.axes):
                device.axes.add(**{key: value for key, value in axis.items() if value != math.inf})
        return response

    def ListScanners(
        self, request: pb.ListScannersRequest, context: Context
    ) -> pb.ListScannersResponse:
        from ffmservice.geometry.scanner import scanner_names, scanner_preset

        names, token = page_of(scanner_names(), request, "scanners")
        response = pb.ListScannersResponse(next_page_token=token)
        for name in names:
            scanner = scanner_preset(name)
            preset = response.scanners.add(name=name, digest=scanner.digest())
            preset.settings.update(scanner.model_dump(mode="json"))
        return response

    def ListControllers(
        self, request: pb.ListControllersRequest, context: Context
    ) -> pb.ListControllersResponse:
        names, token = page_of(sorted(self._links), request, "controllers")
        with ThreadPoolExecutor() as threads:
            controllers = list(threads.map(self._describe, names))
        return pb.ListControllersResponse(controllers=controllers, next_page_token=token)

    def _describe(self, name: str) -> pb.Controller:
        try:
            answer = self._links[name].describe()
        except FfmError as error:
            return pb.Controller(name=name, error=error.message)
        return pb.Controller(
            name=name,
            model=answer.model,
            device=answer.device,
            device_digest=answer.device_digest,
            simulated=answer.simulated,
            active_delivery_id=answer.active_delivery_id,
        )

"""One patient in one scan, on the design sinogram. Each part is worked out when first asked for."""

from concurrent.futures import ThreadPoolExecutor
from typing import Any

from ffmservice.devices.base import Device
from ffmservice.geometry.acquisition import Acquisition, Binning
from ffmservice.planning.model.beam import BeamModel
from ffmservice.planning.model.dose import DoseCosts
from ffmservice.planning.model.image import ImageModel
from ffmservice.planning.model.transport import PatientTransport
from ffmservice.planning.options import PlanOptions


class ScanModel:
    def __init__(
        self, transport: PatientTransport, acquisition: Acquisition, options: PlanOptions
    ) -> None:
        self.transport, self.anatomy = transport, transport.anatomy
        self.acquisition, self.options = acquisition, options
        self.binning = Binning(acquisition, transport.binning.shape)
        self.geometry = self.binning.geometry()
        self.image = ImageModel(self.anatomy, self.binning, options)
        self.beam = BeamModel(transport, self.binning, options)
        self.dose = DoseCosts(transport, self.binning, self.beam)

    def prepare(self, device: Device[Any]) -> None:
        """Trace the dose beside the other parts that every design needs, which use one core."""
        _ = self.dose.engine
        with ThreadPoolExecutor(1) as tracer:
            tracing = tracer.submit(lambda: self.dose.effective_msv)
            _ = self.beam.protocol, self.beam.response(device), self.image.fast_loss("stock")
            tracing.result()

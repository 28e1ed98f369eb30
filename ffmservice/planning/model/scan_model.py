"""One patient in one scan, on the design sinogram. Each part is worked out when first asked for."""

import functools
from concurrent.futures import Future
from dataclasses import replace
from typing import Any

from ffmservice.core.arrays import Array
from ffmservice.core.threads import in_background, in_turn
from ffmservice.devices.base import Device
from ffmservice.geometry.acquisition import Acquisition, Binning
from ffmservice.planning.model.beam import BeamModel
from ffmservice.planning.model.dose import DoseCosts
from ffmservice.planning.model.image import ImageModel
from ffmservice.planning.model.placement import at_full_length, design_binning
from ffmservice.planning.model.transport import PatientTransport
from ffmservice.planning.options import PlanOptions
from ffmservice.planning.search.candidates import within_stops


class ScanModel:
    def __init__(
        self, transport: PatientTransport, acquisition: Acquisition, options: PlanOptions
    ) -> None:
        self.transport, self.anatomy = transport, transport.anatomy
        if options.scanner != acquisition.scanner:  # its arc was moved, or it is the shipped one
            options = options.model_copy(update={"scanner": acquisition.scanner})
        self.acquisition, self.options = acquisition, options
        self.binning = Binning(acquisition, transport.binning.shape)
        self.geometry = self.binning.geometry()
        self.image = ImageModel(self.anatomy, self.binning, options)
        self.beam = BeamModel(transport, self.binning, options)
        self.dose = DoseCosts(transport, self.binning, self.beam)

    def under(self, options: PlanOptions) -> "ScanModel":
        """For options that change the spectrum or the exposure, and leave the rays and B alone."""
        model = ScanModel(
            self.transport, replace(self.acquisition, scanner=options.scanner), options
        )
        model.image = self.image
        return model

    def rescanned(
        self, acquisition: Acquisition, options: PlanOptions, few_views: bool = False
    ) -> "ScanModel":
        """For other rays or another grid, within what was simulated."""
        binning = design_binning(acquisition, self.anatomy.hu, options, few_views)
        return ScanModel(self.transport.for_scan(binning), acquisition, options)

    @functools.cached_property
    def shipped(self) -> "ScanModel":
        """The named protocol untouched: at its full length, and with its own exposure."""
        scanner = within_stops(self.options.shipped or self.acquisition.scanner)
        acquisition = at_full_length(self.acquisition, scanner)
        if acquisition == self.acquisition:
            return self
        binning = design_binning(acquisition, self.anatomy.hu, self.options, True)
        return ScanModel(
            self.transport.for_baseline(binning, self.options), acquisition, self.options
        )

    @functools.cached_property
    def shipped_joules(self) -> Future[Array] | None:
        """Asking starts the work on `shipped`, if that is another scan. Wait before using it."""
        shipped = self.shipped

        def trace() -> Array:
            _ = shipped.dose.effective_msv, shipped.image.roi_loss
            return shipped.dose.joules(shipped.beam.protocol)

        return None if shipped is self else in_background(trace)

    def prepare(self, device: Device[Any]) -> None:
        """Work out the three parts that every design needs, side by side."""
        _ = self.dose.engine
        with in_turn() as aside:
            jobs = (
                aside(lambda: self.dose.effective_msv),
                aside(lambda: self.image.fast_loss("stock")),
            )
            _ = self.beam.protocol.information, self.beam.response(device)
            _ = [job.result() for job in jobs]

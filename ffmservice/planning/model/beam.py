"""The beam through the patient: ρ for each device, and the steady baselines."""

import functools
from typing import Any

from ffmservice.core.arrays import Array
from ffmservice.devices.base import Device
from ffmservice.devices.program import Program, protocol_program
from ffmservice.devices.registry import create_device
from ffmservice.geometry.acquisition import Binning
from ffmservice.planning.model.attenuation import Attenuation
from ffmservice.planning.model.frames import FrameTransmission
from ffmservice.planning.model.noise import Background
from ffmservice.planning.model.response import Beamlets, Response
from ffmservice.planning.model.transport import PatientTransport
from ffmservice.planning.options import PlanOptions


class BeamModel:
    def __init__(self, transport: PatientTransport, binning: Binning, options: PlanOptions) -> None:
        self._options = options
        self._transport, self._binning, self._acquisition = transport, binning, binning.acquisition
        self.bowtie = create_device("bowtie", self._acquisition.scanner)
        self.open_beam = create_device("ideal", self._acquisition.scanner)
        self._responses: dict[tuple[str, str], Response] = {}

    def response(self, device: Device[Any]) -> Response:
        key = device.name, device.settings.digest()
        if key not in self._responses:
            self._responses[key] = Response(
                device,
                self._attenuation,
                self._transport.dose_model.energies_kev,
                self._options.task,
                self._background,
            )
        return self._responses[key]

    def beamlets(self, program: Program) -> Beamlets:
        frames_passed = FrameTransmission(
            self._binning, self.response(program.device), program.controls_mm
        )
        return frames_passed.beamlets(program.exposure_mas)

    @functools.cached_property
    def protocol(self) -> Beamlets:
        return self.beamlets(protocol_program(self._acquisition, self.bowtie))

    @functools.cached_property
    def uniform(self) -> Beamlets:
        return self.beamlets(protocol_program(self._acquisition, self.open_beam))

    @functools.cached_property
    def full_fluence(self) -> Array:
        """The open beam at full current."""
        scanner = self._acquisition.scanner
        return self.uniform.fluence * (scanner.highest_current_ma / scanner.protocol.current_ma)

    def counts(self, photons_per_mm2: float) -> Array:
        """From photons on the detector in one frame to photons in a bin."""
        frames = self._binning.frames_per_view[:, None, None]
        return photons_per_mm2 * self._binning.geometry().bin_area_mm2 * frames

    @functools.cached_property
    def _attenuation(self) -> Attenuation:
        water_mm, bone_mm = self._transport.paths_mm(self._binning)
        return Attenuation(water_mm, bone_mm, self._acquisition.scanner)

    @functools.cached_property
    def _background(self) -> Background | None:
        if self._options.noise_model == "quantum":
            return None
        detector = self._acquisition.scanner.detector
        pixels_per_mm2 = 1 / (detector.column_pitch_mm * detector.row_pitch_mm)
        electronic = detector.electronic_noise_kev**2 * self.counts(pixels_per_mm2)
        return Background(self._transport.scatter_kernel, electronic)

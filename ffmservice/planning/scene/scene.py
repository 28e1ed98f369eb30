"""One patient in one scan, on the design sinogram. Each part is worked out when first asked for."""

import functools
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any

import numpy as np

from ffmservice.core.arrays import Array
from ffmservice.core.errors import InputError
from ffmservice.design.fast import Backprojection, FastLoss, PooledLoss, StockLoss
from ffmservice.devices.base import Device
from ffmservice.devices.program import Program, protocol_program
from ffmservice.devices.registry import create_device
from ffmservice.dose.model import DoseModel
from ffmservice.geometry.acquisition import Acquisition, Binning
from ffmservice.geometry.grid import Volume
from ffmservice.geometry.resampling import resample
from ffmservice.physics.materials import HU_PER_ATTENUATION
from ffmservice.planning.options import PlanOptions, Reconstruction
from ffmservice.planning.scene.anatomy import MILLI, Sparse
from ffmservice.planning.scene.physics import PatientPhysics
from ffmservice.planning.scene.placement import always_seen, design_grid
from ffmservice.planning.scene.response import Attenuation, Beamlets, Response
from ffmservice.planning.scene.shading import Shading
from ffmservice.projection.projector import Projector

_STEADY_VIEWS = 48


class Scene:
    def __init__(
        self, physics: PatientPhysics, acquisition: Acquisition, options: PlanOptions
    ) -> None:
        self.physics, self.anatomy = physics, physics.anatomy
        self.acquisition, self.options = acquisition, options
        self.binning = Binning(acquisition, physics.binning.shape)
        self.geometry = self.binning.geometry()
        self.grid = design_grid(acquisition, self.anatomy.hu, options.design_voxel_mm)
        self.bowtie = create_device("bowtie", acquisition.scanner)
        self.open_beam = create_device("ideal", acquisition.scanner)
        self._responses: dict[tuple[str, str], Response] = {}
        self._losses: dict[Reconstruction, FastLoss] = {}
        self._organ_doses: dict[str, Array] = {}

    def prepare(self, device: Device[Any]) -> None:
        """Trace the dose beside the other parts that every design needs, which use one core."""
        _ = self.dose_model
        with ThreadPoolExecutor(1) as tracer:
            tracing = tracer.submit(lambda: self.effective_msv)
            _ = self.protocol, self.response(device), self.fast_loss("stock")
            tracing.result()

    # The image

    def on_grid(self, values: Array | Sparse) -> Array:
        """A map of the anatomy, averaged over the design's voxels."""
        fine = self.anatomy.hu.grid
        dense = values.dense(fine.shape) if isinstance(values, Sparse) else values
        return resample(Volume(dense, fine), self.grid)

    @functools.cached_property
    def seen(self) -> Array:
        return always_seen(self.acquisition, self.grid.centers_mm())

    @functools.cached_property
    def target_weights(self) -> list[Array]:
        """Each ROI's part of diag(BᵀB)."""
        options, weights = self.options, []
        for name, target in self.anatomy.targets.items():
            coverage = self.on_grid(target) * self.seen
            if coverage.sum() <= 1e-6:
                raise InputError(
                    "ROI_OUTSIDE_FIELD",
                    f"The ROI {name!r} lies outside the field of view or the scan range. "
                    "Move the isocentre with --isocenter, or choose another scanner or range.",
                    name=name,
                )
            share = options.roi_share * options.roi[name] / sum(options.roi.values())
            weights.append(coverage * (share / coverage.sum()))
        return weights

    @functools.cached_property
    def body_weights(self) -> Array:
        """The rest of diag(BᵀB)."""
        targets = [self.on_grid(target) for target in self.anatomy.targets.values()]
        others = (
            np.maximum(self.on_grid(self.anatomy.body) - np.max(targets, axis=0), 0) * self.seen
        )
        return others * ((1 - self.options.roi_share) / max(float(others.sum()), 1.0))

    @functools.cached_property
    def voxel_weights(self) -> Array:
        return np.sum(self.target_weights, axis=0) + self.body_weights

    @functools.cached_property
    def projector(self) -> Projector:
        return Projector(self.grid, self.geometry)

    def fast_loss(self, reconstruction: Reconstruction, weights: Array | None = None) -> FastLoss:
        if weights is None:
            if reconstruction not in self._losses:
                self._losses[reconstruction] = self.fast_loss(reconstruction, self.voxel_weights)
            return self._losses[reconstruction]
        if reconstruction == "statistical":
            return PooledLoss(self._backprojection, weights)
        return StockLoss(self._backprojection, weights, self.acquisition.scanner.protocol.pitch)

    def noise_map_hu(self, beamlets: Beamlets) -> Array:
        """The standard deviation by the fast engine; NaN where some views do not see the voxel."""
        loss = self.fast_loss(self.options.planned_reconstruction)
        deviations = np.sqrt(np.maximum(loss.variances(beamlets.information), 0))
        return np.where(self.seen, HU_PER_ATTENUATION * deviations, np.nan)

    @functools.cached_property
    def _backprojection(self) -> Backprojection:
        protocol = self.acquisition.scanner.protocol
        frame_rad = np.radians(abs(protocol.arc_deg)) / protocol.frames
        return Backprojection(self.projector, frame_rad * self.binning.frames_per_view)

    # The beam

    def response(self, device: Device[Any]) -> Response:
        key = device.name, device.settings.digest()
        if key not in self._responses:
            self._responses[key] = Response(device, self._attenuation, self.dose_model.energies_kev)
        return self._responses[key]

    def beamlets(self, program: Program) -> Beamlets:
        shading = Shading(self.binning, self.response(program.device), program.controls_mm)
        return shading.beamlets(program.exposure_mas)

    @functools.cached_property
    def protocol(self) -> Beamlets:
        return self.beamlets(protocol_program(self.acquisition, self.bowtie))

    @functools.cached_property
    def uniform(self) -> Beamlets:
        return self.beamlets(protocol_program(self.acquisition, self.open_beam))

    @functools.cached_property
    def full_fluence(self) -> Array:
        """The open beam at full current."""
        scanner = self.acquisition.scanner
        return self.uniform.fluence * (scanner.tube.max_current_ma / scanner.protocol.current_ma)

    def counts(self, photons_per_mm2: float) -> Array:
        """From photons on the detector in one frame to photons in a bin."""
        frames = self.binning.frames_per_view[:, None, None]
        return photons_per_mm2 * self.geometry.bin_area_mm2 * frames

    @functools.cached_property
    def _attenuation(self) -> Attenuation:
        projector = Projector(self.anatomy.hu.grid, self.geometry)
        water_mm, bone_mm = map(projector.forward, self.physics.water_and_bone)
        return Attenuation(water_mm, bone_mm, self.acquisition.scanner)

    # The dose

    @functools.cached_property
    def dose_model(self) -> DoseModel:
        simulated = self.physics.binning.acquisition
        here = replace(self.acquisition, scanner=simulated.scanner) == simulated
        return self.physics.dose_model if here else self.physics.dose_model.moved(self.geometry)

    @functools.cached_property
    def effective_msv(self) -> Array:
        """c for each energy: the effective dose of one photon."""
        return self.dose_model.per_photon(MILLI * self.anatomy.effective_sv_per_j)

    @functools.cached_property
    def cost_msv(self) -> Array:
        """What the budget counts. A user's weights are scaled to agree on the protocol's dose."""
        if self.anatomy.steering is None:
            return self.effective_msv
        cost = self.dose_model.per_photon(self.anatomy.steering / self.anatomy.steering.max())
        if self.protocol.total(cost) <= 0:
            raise InputError(
                "SENSITIVITY_EMPTY", "The sensitivity is zero wherever the beam gives any dose."
            )
        return cost * np.float32(
            self.protocol.total(self.effective_msv) / self.protocol.total(cost)
        )

    def organ_mgy(self, name: str) -> Array:
        """The organ's mean dose from one photon of each energy."""
        if name not in self._organ_doses:
            weights = MILLI * self.anatomy.organs[name].dense(self.anatomy.hu.grid.shape)
            self._organ_doses[name] = self.dose_model.per_photon(weights)
        return self._organ_doses[name]

    def joules(self, beamlets: Beamlets) -> Array:
        return self.dose_model.deposit(beamlets.by_energy())

    def steady_joules(self, beamlets: Beamlets) -> Array:
        """From fewer views, which give the organ doses of a beam that is the same in all."""
        views, rows, columns = self.binning.shape
        turns = self.acquisition.frame_count / self.acquisition.scanner.protocol.frames
        fewer = min(views, round(_STEADY_VIEWS * turns))
        frames = (np.arange(fewer) + 0.5) * self.acquisition.frame_count / fewer - 0.5
        geometry = self.acquisition.geometry(frames).rebinned(rows, columns)
        photons = beamlets.by_energy().sum(axis=1, keepdims=True) / fewer
        return self.dose_model.moved(geometry).deposit(np.repeat(photons, fewer, axis=1))

"""The costly part of a model, which a replan reuses."""

import functools
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ffmservice.core.arrays import Array
from ffmservice.core.progress import Progress
from ffmservice.dose.model import DoseModel, build_dose_model
from ffmservice.geometry.acquisition import Acquisition, Binning
from ffmservice.geometry.grid import Volume
from ffmservice.physics.hounsfield import HounsfieldTable
from ffmservice.planning.model.anatomy import Anatomy
from ffmservice.planning.model.attenuation import BONE_IN_WATER
from ffmservice.planning.model.noise import variance_weights
from ffmservice.planning.model.placement import design_binning
from ffmservice.planning.model.scatter.kernel import ScatterKernel
from ffmservice.planning.options import PlanOptions
from ffmservice.projection.projector import Projector


class PatientTransport:
    """An anatomy, and the transport of photons in it for the scan of `binning`."""

    def __init__(
        self,
        anatomy: Anatomy,
        table: HounsfieldTable,
        binning: Binning,
        dose_model: Callable[[], DoseModel],
    ) -> None:
        self.anatomy = anatomy
        self.table = table
        self.binning = binning
        self._dose_model = dose_model
        self.stored: tuple[str, tuple[int, ...]] | None = None
        """A file that holds all this, and its identity when it was read or written."""

    @classmethod
    def simulate(
        cls, anatomy: Anatomy, acquisition: Acquisition, options: PlanOptions, progress: Progress
    ) -> "PatientTransport":
        binning = design_binning(acquisition, anatomy.hu, options.design_voxel_mm)
        table = options.table
        model = build_dose_model(
            anatomy.hu,
            table,
            binning.geometry(),
            max(acquisition.scanner.protocol.kvp, *options.search_kvp, 0.0),
            scatter=options.scatter,
            seed=options.seed,
            progress=progress,
        )
        return cls(anatomy, table, binning, lambda: model)

    @functools.cached_property
    def dose_model(self) -> DoseModel:
        return self._dose_model()

    @functools.cached_property
    def scatter_kernel(self) -> ScatterKernel:
        """Like the dose's scatter, it serves the scans near this one too."""
        water, bone = self._water_and_bone
        density = Volume(np.maximum(water + BONE_IN_WATER * bone, 0), self.anatomy.hu.grid)
        weight = functools.partial(variance_weights, self.binning.acquisition.scanner.detector)
        return ScatterKernel(density, self.binning.geometry(), weight)

    def paths_mm(self, binning: Binning) -> tuple[Array, ...]:
        """The water and the bone along each bin's ray. Only the spectrum may be another's."""
        own = self.binning.acquisition
        if replace(binning.acquisition, scanner=own.scanner) == own:
            return self._own_paths_mm
        return self._projected(binning)

    @functools.cached_property
    def _own_paths_mm(self) -> tuple[Array, ...]:
        return self._projected(self.binning)

    def _projected(self, binning: Binning) -> tuple[Array, ...]:
        projector = Projector(self.anatomy.hu.grid, binning.geometry())
        return tuple(map(projector.forward, self._water_and_bone))

    @functools.cached_property
    def _water_and_bone(self) -> Array:
        return self.table.water_and_bone(self.anatomy.hu.values)

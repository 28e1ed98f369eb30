"""The costly part of a model, which a replan reuses."""

import functools
from collections.abc import Callable

from ffmservice.core.arrays import Array
from ffmservice.core.progress import Progress
from ffmservice.dose.model import DoseModel, build_dose_model
from ffmservice.geometry.acquisition import Acquisition, Binning
from ffmservice.physics.hounsfield import HounsfieldTable
from ffmservice.planning.model.anatomy import Anatomy
from ffmservice.planning.model.placement import design_binning
from ffmservice.planning.options import PlanOptions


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
    def water_and_bone(self) -> Array:
        return self.table.water_and_bone(self.anatomy.hu.values)

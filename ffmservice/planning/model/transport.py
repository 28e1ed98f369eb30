"""The costly part of a model, which a replan reuses."""

import copy
import functools
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ffmservice.core.arrays import Array
from ffmservice.core.progress import Progress
from ffmservice.core.threads import in_background
from ffmservice.dose.model import DoseModel, build_dose_model
from ffmservice.geometry.acquisition import Acquisition, Binning
from ffmservice.geometry.grid import Grid, Volume
from ffmservice.geometry.scanner import Detector
from ffmservice.physics.hounsfield import HounsfieldTable
from ffmservice.planning.model.anatomy import Anatomy
from ffmservice.planning.model.attenuation import BONE_IN_WATER
from ffmservice.planning.model.noise import variance_weights
from ffmservice.planning.model.placement import design_binning
from ffmservice.planning.model.scatter.kernel import ScatterKernel
from ffmservice.planning.model.scatter.orders import ScatterOrders
from ffmservice.planning.options import PlanOptions, is_fine
from ffmservice.planning.origin import Origin
from ffmservice.planning.search.candidates import check_scanners, covering, highest_kvp
from ffmservice.projection.projector import Projector

_QUICK_EFFORT = 0.5
_LEAST_EFFORT = 0.25
_FULL_EFFORT_MM = 10.0
_BASELINE_EFFORT = 0.2


class PatientTransport:
    """An anatomy, and the transport of photons in it for the scan of `binning`."""

    def __init__(
        self,
        anatomy: Anatomy,
        table: HounsfieldTable,
        binning: Binning,
        dose_model: Callable[[], DoseModel],
        tissue: "_Tissue | None" = None,
    ) -> None:
        self.anatomy = anatomy
        self.table = table
        self.binning = binning
        self._dose_model, self._tissue = dose_model, tissue or _Tissue(anatomy.hu, table)
        self._baseline: tuple[object, PatientTransport] | None = None
        self.doses: dict[tuple[str, str], Array] = {}
        """Doses per photon in this scan, which do not depend on the spectrum or the device."""
        self.stored: tuple[str, tuple[int, ...]] | None = None
        """A file that holds all this, and its identity when it was read or written."""
        self.stored_scatter: Array | None = None
        """The costly part of `scatter_kernel`, if a file held it."""
        self.origin: Origin | None = None
        """Set if a plan of the same case may reuse it."""

    @classmethod
    def simulate(
        cls, anatomy: Anatomy, acquisition: Acquisition, options: PlanOptions, progress: Progress
    ) -> "PatientTransport":
        binning = design_binning(acquisition, anatomy.hu, options)
        geometry = binning.geometry()
        made = cls(anatomy, options.table, binning, lambda: model)
        # The simulation leaves a core idle at its start and at its end.
        beam = in_background(lambda: made._trace_beam(options))
        model = build_dose_model(
            anatomy.hu,
            options.table,
            covering(acquisition, options) or geometry,
            highest_kvp(acquisition.scanner, options),
            scatter=options.scatter,
            seed=options.seed,
            progress=progress,
            effort=_effort(options),
        ).moved(geometry)
        beam.result()
        return made

    def for_scan(self, binning: Binning) -> "PatientTransport":
        """For other rays within the simulated ones."""
        moved = self.dose_model.moved(binning.geometry())
        made = PatientTransport(self.anatomy, self.table, binning, lambda: moved, self._tissue)
        made.origin = self.origin
        return made

    def with_regions(self, anatomy: Anatomy) -> "PatientTransport":
        """For an anatomy that differs only in the structures that it names."""
        made = copy.copy(self)
        made.anatomy, made.stored, made.origin, made._baseline = anatomy, None, None, None
        made.doses = {key: dose for key, dose in self.doses.items() if key[0] != "organ"}
        return made

    def for_baseline(self, binning: Binning, options: PlanOptions) -> "PatientTransport":
        """For a steady beam outside the simulated rays. Its totals need a lighter simulation."""

        def simulate() -> DoseModel:
            kvp, hu = binning.acquisition.scanner.protocol.kvp, self.anatomy.hu
            return build_dose_model(
                hu, self.table, binning.geometry(), kvp,
                scatter=options.scatter, seed=options.seed, effort=_BASELINE_EFFORT,
                like=self.dose_model,
            )  # fmt: skip

        key = binning, options.scatter, options.seed
        if not self._baseline or self._baseline[0] != key:
            made = PatientTransport(self.anatomy, self.table, binning, simulate, self._tissue)
            self._baseline = key, made
        return self._baseline[1]

    def is_own(self, acquisition: Acquisition) -> bool:
        """Whether a scan has these very rays. Only its spectrum may be another's."""
        return (
            replace(acquisition, scanner=self.binning.acquisition.scanner)
            == self.binning.acquisition
        )

    @functools.cached_property
    def dose_model(self) -> DoseModel:
        return self._dose_model()

    @functools.cached_property
    def scatter_kernel(self) -> ScatterKernel:
        """Like the dose's scatter, it serves the scans near this one too."""
        detector = self.binning.acquisition.scanner.detector
        orders = functools.partial(self._tissue.orders, detector)
        weight = functools.partial(variance_weights, detector)
        return ScatterKernel(orders, weight, self.binning.geometry(), self.stored_scatter)

    def paths_mm(self, binning: Binning) -> tuple[Array, ...]:
        """The water and the bone along each bin's ray."""
        return self._own_paths_mm if self.is_own(binning.acquisition) else self._projected(binning)

    def _trace_beam(self, options: PlanOptions) -> None:
        _ = self._own_paths_mm, options.noise_model == "full" and self.scatter_kernel

    @functools.cached_property
    def _own_paths_mm(self) -> tuple[Array, ...]:
        return self._projected(self.binning)

    def _projected(self, binning: Binning) -> tuple[Array, ...]:
        projector = Projector(self.anatomy.hu.grid, binning.geometry())
        return tuple(map(projector.forward, self._tissue.water_and_bone))


def get_ready(options: PlanOptions) -> None:
    """Load the kernels and work out the tables that `simulate` will need, on a small block."""
    check_scanners(options)
    block = Volume(np.zeros((2, 2, 2), np.float32), Grid.centered((2, 2, 2), (20, 20, 20)))
    scan = Acquisition(options.scanner, (0, 0, 0), "HFS", (-5, 5))
    geometry = Binning(scan, (2, 2, 2)).geometry()
    kvp = highest_kvp(options.scanner, options)
    model = build_dose_model(
        block, options.table, geometry, kvp, scatter=options.scatter, seed=0, effort=1e-3
    )
    model.per_photon(block.values)
    Projector(block.grid, geometry).forward(block.values)


def _effort(options: PlanOptions) -> float:
    """The share of the histories. A coarse grid could not use them all."""
    if options.noise_model == "quantum":
        return 1.0
    most = 1.0 if is_fine(options) else _QUICK_EFFORT
    return float(np.clip((_FULL_EFFORT_MM / options.design_voxel_mm) ** 2, _LEAST_EFFORT, most))


class _Tissue:
    """What every scan of one patient shares."""

    def __init__(self, hu: Volume, table: HounsfieldTable) -> None:
        self._hu, self._table = hu, table
        self._orders: dict[tuple[str, float], ScatterOrders] = {}

    @functools.cached_property
    def water_and_bone(self) -> Array:
        return self._table.water_and_bone(self._hu.values)

    def orders(self, detector: Detector) -> ScatterOrders:
        key = detector.scintillator, detector.scintillator_mm
        if key not in self._orders:
            water, bone = self.water_and_bone
            density = Volume(np.maximum(water + BONE_IN_WATER * bone, 0), self._hu.grid)
            self._orders[key] = ScatterOrders(
                density, functools.partial(variance_weights, detector)
            )
        return self._orders[key]

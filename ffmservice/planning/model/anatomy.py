"""The patient on the planner's grid: all that stays the same when the couch moves."""

import functools
import math
from dataclasses import dataclass, replace

import numpy as np

from ffmservice.core.arrays import Array
from ffmservice.dose.tally_grid import TallyGrid
from ffmservice.geometry.case import Patient
from ffmservice.geometry.grid import Grid, Volume
from ffmservice.planning.model.facts import Facts

BODY = "body"
MILLI = 1e3


@dataclass(frozen=True, eq=False)
class Sparse:
    """Values at some voxels, by flat index."""

    voxels: Array
    values: Array

    @classmethod
    def of(cls, dense: Array) -> "Sparse":
        voxels = np.flatnonzero(dense).astype(np.int32)
        return cls(voxels, dense.ravel()[voxels].astype(np.float32))

    def dense(self, shape: tuple[int, int, int]) -> Array:
        values = np.zeros(shape, np.float32)
        values.ravel()[self.voxels] = self.values
        return values


@dataclass(frozen=True, eq=False)
class Anatomy:
    """Every map is on the grid of `hu`."""

    patient: Patient
    ct: Volume
    """The pilot at a finer size, to show and to simulate."""
    hu: Volume
    body: Array
    mass_kg: Array
    effective_sv_per_j: Array
    user_sensitivity: Array | None
    """What the design spends, where that is not the effective dose."""
    roi: Sparse
    targets: dict[str, Sparse]
    """Each ROI with its margin."""
    organs: dict[str, Sparse]
    """The organ's mean dose in Gy, for a joule in each voxel."""
    regions: dict[str, Sparse]
    """The coverage of each structure that a voxel limit or a prior names."""
    facts: Facts

    def points_mm(self, region: Sparse, at_most: int | None = None) -> Array:
        """The centres of the voxels that are mostly inside; or an even sample of them."""
        inside = region.voxels[region.values >= min(0.5, region.values.max(initial=0) / 2)]
        inside = inside[:: len(inside) // at_most + 1] if at_most else inside
        return self.hu.grid.to_patient(np.stack(np.unravel_index(inside, self.hu.grid.shape), 1))

    def dose_map_mgy(self, joules: Array) -> Array:
        return MILLI * joules / np.where(self.body, self.mass_kg, np.inf)

    def peak_dose_mgy(self, joules: Array) -> float:
        """The highest mean in a cube of 27 voxels. One alone would show the transport's noise."""
        cubes, mass_kg = self._cubes
        heavy = mass_kg >= np.median(mass_kg[mass_kg > 0]) / 2
        return MILLI * float((cubes.sums(joules * self.body)[heavy] / mass_kg[heavy]).max())

    @functools.cached_property
    def _cubes(self) -> tuple[TallyGrid, Array]:
        cubes = TallyGrid(self.hu.grid.shape, np.full(3, 3))
        return cubes, cubes.sums(self.mass_kg * self.body)

    def organ_doses_mgy(self, joules: Array) -> dict[str, float]:
        return {
            name: MILLI * float(np.sum(joules.take(organ.voxels) * organ.values, dtype=float))
            for name, organ in self.organs.items()
        }

    def continued(self, below_mm: float, above_mm: float) -> "Anatomy":
        """With the end slices repeated, so that rays past the CT's ends do not cross thin air."""

        def slices(grid: Grid) -> tuple[int, int]:
            below, above = (
                max(0, math.ceil(mm / grid.spacing_mm[0])) for mm in (below_mm, above_mm)
            )
            return below, above

        def longer(values: Array, grid: Grid = self.hu.grid) -> Array:
            return np.pad(values, (slices(grid), (0, 0), (0, 0)), mode="edge")

        def longer_volume(volume: Volume) -> Volume:
            values, affine = longer(volume.values, volume.grid), volume.grid.affine.copy()
            affine[:3, 3] = volume.grid.to_patient((-slices(volume.grid)[0], 0, 0))
            return Volume(values, Grid(values.shape, affine))

        def shifted(region: Sparse) -> Sparse:
            offset = slices(self.hu.grid)[0] * self.body[0].size
            return Sparse(region.voxels + offset, region.values)

        return replace(
            self,
            ct=longer_volume(self.ct),
            hu=longer_volume(self.hu),
            body=longer(self.body),
            mass_kg=longer(self.mass_kg),
            effective_sv_per_j=longer(self.effective_sv_per_j),
            user_sensitivity=None
            if self.user_sensitivity is None
            else longer(self.user_sensitivity),
            roi=shifted(self.roi),
            targets={name: shifted(region) for name, region in self.targets.items()},
            organs={name: shifted(region) for name, region in self.organs.items()},
            regions={name: shifted(region) for name, region in self.regions.items()},
        )

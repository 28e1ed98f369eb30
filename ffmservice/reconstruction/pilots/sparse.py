"""CT numbers from a few noisy projections, by ordered-subsets SART.

FDK streaks when views are few and gives nothing outside the field of view. Both break up the
body's outline, which matters more to a plan than sharpness does.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from ffmservice.core.arrays import Array
from ffmservice.core.errors import InputError
from ffmservice.core.progress import Progress, silent
from ffmservice.geometry.case import AIR_HU
from ffmservice.geometry.grid import Grid, Volume
from ffmservice.geometry.pilot import orbit_axis
from ffmservice.geometry.views import ScanGeometry
from ffmservice.physics.materials import WATER_PER_MM
from ffmservice.projection.projector import Projector
from ffmservice.projection.redundancy import stock_weights
from ffmservice.reconstruction.filters import beyond_edge

_VOXELS_ACROSS = 90
_VOXEL_RANGE_MM = (3.0, 5.0)
_MOST_VOXELS = 2**23
_VIEWS_PER_SUBSET = 4
_MOST_SUBSETS = 16
_UPDATES = (36, 28)
"""Before and after the scale is set to water."""
_SMOOTHING_VOXELS = 0.35
_EXTENSION_MM = 150.0
_EXTENSION_WEIGHT = 0.1
_LEAST_CUT_OFF = 0.1
_CUT_BODY = 1.5
"""A line integral at the panel's edge that no couch explains."""
_WATER_RANGE = (0.4, 1.9)
"""Of soft tissue's attenuation over water's at 70 keV: from heavy scatter to a soft beam."""
_LEAST_TISSUE_CC = 100.0
_MISFIT_BINS = 5
_GOLDEN = (5**0.5 - 1) / 2


@dataclass(frozen=True, eq=False)
class SparseImage:
    hu: Volume
    """Beyond the field of view, it is an extrapolation."""
    depth_mm: Volume
    """How far inside the measured field each voxel lies."""
    cut_off: bool
    scaled_to_water: bool
    density: float
    """The attenuation of the body's bulk over water's, before any scaling; 0 if it has none."""
    misfit: float
    """How far the image's shadows are from the projections, beyond noise, as a share of them."""


def reconstruct_sparse(
    line_integrals: Array, geometry: ScanGeometry, progress: Progress = silent
) -> SparseImage:
    """The bins should be 3 to 5 mm wide at the isocentre, and the views in order of angle."""
    wide, sinogram, weights, measured = _extended(line_integrals, geometry)
    field = _Field(geometry)
    grid = field.grid(_radius_mm(wide, sinogram))
    if np.prod(grid.shape) > _MOST_VOXELS:
        raise InputError(
            "LIMIT_EXCEEDED", "The pilot's projections span too large a volume. Check their units."
        )
    turns = max(1, round(np.ptp(geometry.angle_deg) / 360))
    count = int(np.clip(len(sinogram) // (turns * _VIEWS_PER_SUBSET), 1, _MOST_SUBSETS))
    # Subsets that follow each other should look from different directions.
    firsts = np.argsort(np.argsort(np.arange(count) * _GOLDEN % 1))
    subsets: list[_Subset] = []
    for first in firsts:
        progress("Reconstructing the pilot", 0.3 * len(subsets) / count)
        subsets.append(_Subset(grid, wide, weights, slice(first, None, count)))

    def iterate(image: Array, stage: int) -> Array:
        for update in range(_UPDATES[stage]):
            progress("Reconstructing the pilot", 0.3 + 0.35 * (stage + update / _UPDATES[stage]))
            subsets[(stage * _UPDATES[0] + update) % count].improve(image, sinogram)
            if update % 8 == 7:
                image = ndimage.gaussian_filter(image, _SMOOTHING_VOXELS, mode="nearest")
        return image

    image = iterate(np.zeros(grid.shape, np.float32), 0)
    depth_mm = field.depth_mm(grid)
    density = _bulk_density(image, depth_mm > 0)
    template = _as_water(image, depth_mm > 0, grid)
    if template is not None:
        sinogram, image = _linearised(sinogram, template, subsets[:3], measured), template
    image = iterate(image, 1)
    # The subsets that were used longest ago have had the least say in the image.
    stale = [subsets[(sum(_UPDATES) + index) % count] for index in range(min(count, 4))]
    misfit = _misfit(image, sinogram, stale, measured)
    hu = image * np.float32(-AIR_HU / WATER_PER_MM) + np.float32(AIR_HU)
    hu, kept = field.completed(hu, grid)
    beyond = sinogram[..., ~measured].mean(axis=1).max(axis=1, initial=0)
    cut_off = bool(np.mean(beyond > _CUT_BODY) > 0.1)
    return SparseImage(
        Volume(hu, grid).cropped(kept),
        Volume(depth_mm, grid).cropped(kept),
        cut_off,
        template is not None,
        density,
        misfit,
    )


class _Subset:
    def __init__(self, grid: Grid, geometry: ScanGeometry, weights: Array, views: slice) -> None:
        self.views = views
        self.projector = Projector(grid, geometry.of_views(views))
        lengths_mm = self.projector.forward(np.ones(grid.shape, np.float32))
        self._per_ray = weights[views] / np.maximum(lengths_mm, 10 * grid.spacing_mm[0])
        self._sums = self.projector.adjoint(weights[views])
        self._sums += np.float32(0.02 * self._sums.max() + 1e-20)

    def improve(self, image: Array, sinogram: Array) -> None:
        residual = sinogram[self.views] - self.projector.forward(image)
        image += self.projector.adjoint(residual * self._per_ray) / self._sums
        np.maximum(image, 0, out=image)


class _Field:
    """The region that the orbit sees from all sides."""

    def __init__(self, geometry: ScanGeometry) -> None:
        along = orbit_axis(geometry.normal, geometry.v_axis)
        # A beam that looks up or down at the isocentre sees less of each end from all sides.
        self._lean = float(np.tan(np.arcsin(np.abs(geometry.normal @ along).mean())))
        across = np.eye(3)[np.abs(along).argmin()]
        across = across - (across @ along) * along
        across /= np.linalg.norm(across)
        self._axes = np.array([along, np.cross(along, across), across])
        self._source_mm = geometry.source_axis_mm
        centers = (geometry.source_mm + self._source_mm * geometry.normal) @ self._axes.T
        self._center, self._drift = centers.mean(axis=0), np.ptp(centers, axis=0)
        fan_rad = np.abs(geometry.fan_angle_rad(geometry.u_edges_mm[[0, -1]])).max()
        self._radius_mm = float(self._source_mm * np.sin(fan_rad))
        self._edges_mm = (
            geometry.v_edges_mm[[0, -1]] * self._source_mm / geometry.source_detector_mm
        )
        # A helix has seen a level from all sides only after the whole beam has passed it.
        helical = self._drift[0] > 2 * np.ptp(self._edges_mm)
        self._travel_mm = self._drift[0] / 2 - helical * np.ptp(self._edges_mm)

    def grid(self, radius_mm: float) -> Grid:
        """All that the rays cross, out to `radius_mm`."""
        voxel_mm = np.clip(2 * radius_mm / _VOXELS_ACROSS, *_VOXEL_RANGE_MM)
        spread = radius_mm / self._source_mm
        heights = np.outer(self._edges_mm, (1 - spread, 1 + spread))
        heights += self._lean * radius_mm * np.array([[-1], [1]])
        low = self._center - self._drift / 2 + (heights.min(), -radius_mm, -radius_mm)
        high = self._center + self._drift / 2 + (heights.max(), radius_mm, radius_mm)
        return Grid.enclosing(np.array([low, high]) @ self._axes, voxel_mm, self._axes)

    def depth_mm(self, grid: Grid) -> Array:
        heights, radii = self._cylinder(grid)
        low, high = self._range_mm(radii)
        # The ends of a cone are sound, unlike the rim where the body is cut off.
        ends = 3 * np.minimum(heights - low, high - heights)
        return np.minimum(self._radius_mm - radii, ends).astype(np.float32)

    def completed(self, values: Array, grid: Grid) -> tuple[Array, Array]:
        """The corners that the cone misses take the nearest level; and the slices worth keeping."""
        heights, radii = self._cylinder(grid)
        low, high = self._range_mm(radii)
        step_mm, first_mm = grid.spacing_mm[0], heights[0, 0, 0]
        lowest, highest = np.ceil((low - first_mm) / step_mm), (high - first_mm) // step_mm
        nearest = np.clip(np.arange(len(values))[:, None, None], lowest, highest).astype(int)
        kept = np.broadcast_to((heights >= low.min()) & (heights <= high.max()), grid.shape)
        if kept[:, 0, 0].sum() < 2:
            raise InputError(
                "CT_TOO_SHORT",
                f"The pilot's projections cover {high.max() - low.min():.1f} mm along the patient, "
                "too little for a volume. Open the collimator, or take a helix.",
            )
        return np.take_along_axis(values, nearest.clip(0, len(values) - 1), 0), kept

    def _cylinder(self, grid: Grid) -> tuple[Array, Array]:
        first = self._axes @ grid.affine[:3, 3] - self._center
        heights, rows, columns = (
            start + step * index
            for start, step, index in zip(
                first, grid.spacing_mm, np.indices(grid.shape, sparse=True), strict=True
            )
        )
        return heights, np.hypot(rows, columns)

    def _range_mm(self, radii_mm: Array) -> tuple[Array, Array]:
        (low, high), nearer = self._edges_mm, radii_mm / self._source_mm
        more_mm = self._travel_mm - self._lean * radii_mm
        return low + abs(low) * nearer - more_mm, high - abs(high) * nearer + more_mm


def _extended(values: Array, geometry: ScanGeometry) -> tuple[ScanGeometry, Array, Array, Array]:
    """Rows that go on as water cylinders where they are cut; their weights; the real columns."""
    redundancy = stock_weights(geometry).astype(np.float32)
    pitch_mm = float(np.diff(geometry.u_edges_mm[:2])[0])
    at_axis_mm = pitch_mm * geometry.source_axis_mm / geometry.source_detector_mm
    sides = []
    for rows, edge in ((values[..., ::-1], redundancy[:, 0]), (values, redundancy[:, -1])):
        more = beyond_edge(rows[..., None], at_axis_mm, int(_EXTENSION_MM / at_axis_mm))[..., 0]
        # The short side of a half-fan panel has no weight: the opposite views see past it.
        needed = (more.mean(axis=1).max(axis=0) > _LEAST_CUT_OFF) & (edge.max() > 0.25)
        sides.append(more[..., : needed.sum() + 2 * needed.any()])
    before, after = (side.shape[-1] for side in sides)
    sinogram = np.concatenate([sides[0][..., ::-1], values, sides[1]], axis=-1, dtype=np.float32)
    measured = np.pad(np.ones(values.shape[-1], bool), (before, after))
    weights = np.pad(redundancy, ((0, 0), (before, after)), mode="edge")
    weights[:, ~measured] *= _EXTENSION_WEIGHT
    edges_mm = geometry.u_edges_mm[0] + pitch_mm * (np.arange(len(measured) + 1) - before)
    every_row = np.repeat(weights[:, None], values.shape[1], axis=1)
    return replace(geometry, u_edges_mm=edges_mm), sinogram, every_row, measured


def _radius_mm(geometry: ScanGeometry, sinogram: Array) -> float:
    """Of the cylinder that holds everything that casts a shadow, with some air around it."""
    shadowed = sinogram.mean(axis=1).max(axis=0) > _LEAST_CUT_OFF
    if not shadowed.any():
        raise InputError(
            "CT_EMPTY",
            "The pilot's projections show only air. Check the air reference and the pixels' unit.",
        )
    fan_rad = np.abs(geometry.fan_angle_rad()[shadowed]).max()
    return float(geometry.source_axis_mm * np.sin(min(fan_rad, 0.7)) + 15)


def _bulk_density(image: Array, seen: Array) -> float:
    """Over water's: the attenuation that half of the image's mass lies above."""
    values = np.sort(ndimage.uniform_filter(image, 3)[seen])
    mass = np.cumsum(values, dtype=float)
    if not len(mass) or not mass[-1] > 0:
        return 0.0
    return float(values[np.searchsorted(mass, mass[-1] / 2)] / WATER_PER_MM)


def _misfit(image: Array, sinogram: Array, subsets: list[_Subset], measured: Array) -> float:
    found = np.concatenate([sinogram[each.views] for each in subsets])[..., measured]
    cast = np.concatenate([each.projector.forward(image) for each in subsets])[..., measured]
    smooth = ndimage.uniform_filter(found - cast, (1, _MISFIT_BINS, _MISFIT_BINS))
    # Noise does not carry from a patch to the next, as a fault of the geometry does.
    shared = float(np.sum(smooth[..., _MISFIT_BINS:] * smooth[..., :-_MISFIT_BINS], dtype=float))
    return float(np.sqrt(max(shared, 0) / max(np.sum(found**2, dtype=float), 1e-9)))


def _as_water(image: Array, seen: Array, grid: Grid) -> Array | None:
    """`image` with its soft tissue made water; None if it seems to have none."""
    low, high = (share * WATER_PER_MM for share in _WATER_RANGE)
    solid = image[ndimage.binary_erosion(seen & (image > low))]
    if solid.size * grid.voxel_volume_mm3 / 1000 < _LEAST_TISSUE_CC:
        return None
    level = float(np.median(solid))
    if level > high:
        return None
    flattened = np.interp(image / level, (0, 0.7, 0.8, 1.2, 1.3, 10), (0, 0.7, 1, 1, 1.3, 10))
    return (flattened * WATER_PER_MM).astype(np.float32)


def _linearised(sinogram: Array, water: Array, subsets: list[_Subset], measured: Array) -> Array:
    """Undo beam hardening and most of the scatter, which both flatten the thickest rays."""
    found = np.concatenate([sinogram[each.views][..., measured].ravel() for each in subsets])
    wanted = np.concatenate([s.projector.forward(water)[..., measured].ravel() for s in subsets])
    terms = np.stack([found, found * np.abs(found)], axis=1).astype(float)
    linear, square = np.linalg.lstsq(terms, wanted)[0]
    if square < 0 or linear <= 0:  # not hardening, but noise
        linear, square = found @ wanted / (found @ found), 0.0
    return np.asarray(sinogram * (linear + square * np.abs(sinogram)), np.float32)

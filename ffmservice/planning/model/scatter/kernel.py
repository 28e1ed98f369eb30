"""Scatter at the detector as a linear map of the fluence, and its transpose.

Scatter changes slowly, so `ScatterOrders` is asked for a few views, rays and detector points. What
is interpolated between rays is the scatter per collision, and each bin supplies its own share of
photons that collide. A ray that misses the patient thus sends none, however bright it is.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ffmservice.core.arrays import Array
from ffmservice.geometry.views import ScanGeometry
from ffmservice.physics.materials import WATER
from ffmservice.physics.spectrum import node_shares
from ffmservice.planning.model.scatter.orders import ENERGIES_KEV, ScatterOrders, as_single

_VIEW_STEPS_DEG = 24.0, 60.0
_VIEWS = 100
"""A helix of many turns takes the longer steps. Its beam is thin, so it scatters little."""
_RAY_STEPS_MM = 28.0, 17.0
"""Along the rows and the columns, at the isocentre."""
_POINT_STEPS_MM = 75.0, 50.0
"""The same, at the detector."""
_MOST_POINTS = 12
_REFERENCE = 1
"""The index of the energy that gives the scatter's shape."""


class ScatterKernel:
    """For one patient, detector and scan, at any spectrum."""

    def __init__(
        self,
        orders: Callable[[], ScatterOrders],
        weight: Callable[[Array], Array],
        geometry: ScanGeometry,
        stored: Array | None = None,
    ) -> None:
        """`stored` is the `per_collision` of an earlier kernel. With it, `orders` are not made."""
        self._weight = weight
        views, *bins = geometry.shape
        edges_mm = geometry.v_edges_mm, geometry.u_edges_mm
        to_axis = geometry.source_axis_mm / geometry.source_detector_mm
        sizes_mm = np.array([np.ptp(each) for each in edges_mm])
        rows, columns = np.minimum(bins, np.ceil(sizes_mm * to_axis / _RAY_STEPS_MM)).astype(int)
        steps = np.minimum(np.ceil(sizes_mm / _POINT_STEPS_MM), _MOST_POINTS).astype(int)
        # Points lie on the field's edges too, so that nothing is extrapolated.
        v_edges_mm, u_edges_mm = (
            edges[0] + np.ptp(edges) * (np.arange(count + 2) - 0.5) / count
            for edges, count in zip(edges_mm, steps, strict=True)
        )
        span_deg = np.ptp(geometry.angle_deg)
        count = min(views, math.ceil(span_deg / np.clip(span_deg / _VIEWS, *_VIEW_STEPS_DEG)) + 1)
        chosen = np.unique(np.linspace(0, views - 1, count).round().astype(int))
        rays = geometry.of_views(chosen).rebinned(rows, columns)
        points = replace(rays, v_edges_mm=v_edges_mm, u_edges_mm=u_edges_mm)
        self._to_rays, self._to_points = (
            [as_single(node_shares(a, b)) for a, b in pairs]
            for each in (rays, points)
            for pairs in [((geometry.v_mm, each.v_mm), (geometry.u_mm, each.u_mm))]
        )

        shape = len(chosen), len(ENERGIES_KEV), rows * columns, math.prod(points.shape[1:])
        fits = stored is not None and stored.shape == shape
        per_collision = self.per_collision = (
            np.asarray(stored) if fits else _per_collision(orders(), rays, points)
        )
        means = per_collision.mean(axis=-1)
        shapes = per_collision[:, _REFERENCE] / means[:, _REFERENCE, :, None]
        between = as_single(node_shares(np.arange(views), chosen))
        self._shapes = np.tensordot(between, shapes, axes=1)
        """[views, rays, points], with a mean of 1 over the points."""
        logs = np.tensordot(between, np.log(means * geometry.bin_area_mm2), axes=1)
        self._log_means = np.moveaxis(logs, 1, 0).reshape(-1, views, rows, columns)

    def yields(self, energies_kev: Array, spectra: Array) -> Array:
        """[spectra, views, rows, columns]: what a collision adds to a bin's reading, on average.

        Between and beyond the three energies, the logarithm follows water's attenuation.
        """

        def basis(kev: Array) -> Array:
            return np.stack([np.ones_like(kev), WATER.attenuation_per_mm(kev), np.log(kev)], 1)

        nodes_kev = np.geomspace(max(energies_kev[0], 20), max(energies_kev[-1], 21), 14)
        mixes = as_single(basis(nodes_kev) @ np.linalg.inv(basis(ENERGIES_KEV)))
        at_nodes = np.exp(np.minimum(np.tensordot(mixes, self._log_means, axes=1), 0))
        shares = spectra * self._weight(energies_kev) @ node_shares(energies_kev, nodes_kev)
        logs = np.log(np.tensordot(as_single(shares), at_nodes, axes=1) + np.float32(1e-30))
        return np.exp(_spread(self._to_rays, logs))

    def received(self, sent: Array) -> Array:
        """Each bin's scatter, from what each bin sends: its collisions times their yield."""
        by_ray = _gathered(self._to_rays, as_single(sent))
        at_points = by_ray.reshape(len(sent), 1, -1) @ self._shapes
        return _spread(self._to_points, at_points.reshape(len(sent), *_counts(self._to_points)))

    def prices(self, harms: Array) -> Array:
        """The transpose: what sending costs each bin, from the harm of receiving in each."""
        scale = np.float64(harms.max()) or 1.0  # single precision would lose them
        by_point = _gathered(self._to_points, as_single(harms / scale))
        at_rays = self._shapes @ by_point.reshape(len(harms), -1, 1)
        return scale * _spread(self._to_rays, at_rays.reshape(len(harms), *_counts(self._to_rays)))


def _per_collision(orders: ScatterOrders, rays: ScanGeometry, points: ScanGeometry) -> Array:
    """[views, energies, rays, points]"""
    views, rows, columns = rays.shape
    # A ray that grazes the patient, or misses, borrows from its neighbours.
    apart = np.abs(np.subtract.outer(np.arange(columns), np.arange(columns)))
    borrowed = as_single(np.kron(np.eye(rows) + 1e-6, np.exp(-3.0 * np.minimum(apart, 8))))
    found = []
    ends_mm, points_mm = (each.bin_centers_mm().reshape(views, -1, 3) for each in (rays, points))
    for view, source_mm in enumerate(rays.source_mm):
        normals = np.broadcast_to(rays.normal[view], points_mm[view].shape)
        if rays.curved:
            normals = points_mm[view] - source_mm
            normals = normals / np.linalg.norm(normals, axis=1, keepdims=True)
        reached, collided = orders.reach(source_mm, ends_mm[view], points_mm[view], normals)
        found.append(borrowed @ reached / (borrowed @ collided + np.float32(1e-20))[:, None])
    return as_single(np.array(found)) + np.float32(1e-25)


def _spread(shares: list[Array], coarse: Array) -> Array:
    return _by_columns(_by_rows(shares[0], coarse), shares[1].T)


def _gathered(shares: list[Array], fine: Array) -> Array:
    return _by_rows(shares[0].T, _by_columns(fine, shares[1]))


def _by_rows(matrix: Array, values: Array) -> Array:
    return matrix * values if matrix.shape[1] == 1 else matrix @ values


def _by_columns(values: Array, matrix: Array) -> Array:
    """As one product, where `@` would take one for each view."""
    return (values.reshape(-1, len(matrix)) @ matrix).reshape(*values.shape[:-1], -1)


def _counts(shares: list[Array]) -> list[int]:
    return [each.shape[1] for each in shares]

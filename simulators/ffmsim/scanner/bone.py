"""The second pass of the hardening correction, which finds the bone in a first, coarse image."""

import numpy as np

from ffmservice.core.arrays import Array
from ffmservice.geometry.grid import Grid
from ffmservice.geometry.views import ScanGeometry
from ffmservice.projection.redundancy import view_steps_rad
from ffmservice.reconstruction.fdk import Fdk
from ffmservice.reconstruction.hardening import bone_shares
from ffmsim.scanner.rays import path_lengths
from ffmsim.scanner.scan import SimulatedScan

_VOXELS_ACROSS = 100
_STEP_RAD = np.radians(2.01)
_ROUNDS = 2
"""Hardening also changes how dense the bone looks, so it is found again in the corrected image."""


def bone_offsets(scan: SimulatedScan, line_integrals: Array) -> Array:
    """What to add to `line_integrals`, which are corrected for water, to correct them for bone.

    Only the scan's own data are used, so bone outside the field of view stays uncorrected.
    """
    geometry, levels = scan.geometry, scan.exposure.levels
    some = slice(None, None, max(1, int(_STEP_RAD / view_steps_rad(geometry).mean())))
    sparse = geometry.of_views(some)
    grid, inside = _field_of_view(geometry)
    gap_mm = view_steps_rad(sparse).mean() * grid.spacing_mm[2] * grid.shape[2] / 8
    fdk = Fdk(sparse, smoothing_mm=max(gap_mm, grid.spacing_mm[2] / 4))
    points_mm, shares = grid.centers_mm()[inside], np.zeros((1, *grid.shape), np.float32)
    offsets = np.zeros((), np.float32)
    for views in (*[some] * (_ROUNDS - 1), slice(None)):
        shares[0, inside] = bone_shares(fdk.at(points_mm, line_integrals[some] + offsets))
        bone_mm = path_lengths(shares, grid, geometry.of_views(views))[0]
        offsets = scan.bone_correction.offsets(line_integrals[views], bone_mm, levels[views])
    return offsets


def _field_of_view(geometry: ScanGeometry) -> tuple[Grid, Array]:
    """A grid parallel to the orbit that holds all of the beam, and its voxels within the fan."""
    axes = np.array([geometry.v_axis[0], geometry.normal[0], geometry.u_axis[0]])
    to_axis_mm, distance_mm = geometry.source_axis_mm, geometry.source_detector_mm
    radius_mm = to_axis_mm * np.sin(np.abs(geometry.fan_angle_rad()).max())
    centers = (geometry.source_mm + to_axis_mm * geometry.normal) @ axes.T
    centers = centers[np.argsort(centers[:, 0])]
    heights_mm = np.outer(geometry.v_edges_mm, to_axis_mm + np.array([-1, 1]) * radius_mm)
    low = centers.min(axis=0) + np.array([heights_mm.min() / distance_mm, -radius_mm, -radius_mm])
    high = centers.max(axis=0) + np.array([heights_mm.max() / distance_mm, radius_mm, radius_mm])
    pixel_mm = np.diff(geometry.u_edges_mm[:2])[0] * to_axis_mm / distance_mm
    voxel_mm = max(2 * radius_mm / _VOXELS_ACROSS, pixel_mm)
    grid = Grid.enclosing(np.array([low, high]) @ axes, (1.5 * voxel_mm, voxel_mm, voxel_mm), axes)
    level, *across = np.moveaxis(grid.centers_mm() @ axes.T, -1, 0)
    # A tilted helix drifts sideways.
    apart = [
        across[axis] - np.interp(level, centers[:, 0], centers[:, axis + 1]) for axis in (0, 1)
    ]
    return grid, np.hypot(*apart) < radius_mm - voxel_mm

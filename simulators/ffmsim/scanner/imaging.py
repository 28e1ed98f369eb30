"""The scanner's own reconstruction."""

import numpy as np

from ffmservice.core.arrays import Array
from ffmservice.core.errors import InputError
from ffmservice.core.progress import Progress, silent
from ffmservice.geometry.acquisition import Acquisition
from ffmservice.geometry.case import AIR_HU
from ffmservice.geometry.grid import Grid, Volume
from ffmservice.geometry.position import room_axes
from ffmservice.physics.materials import HU_PER_ATTENUATION
from ffmservice.reconstruction.fdk import Fdk
from ffmservice.reconstruction.weights import count_weights
from ffmservice.v1 import schedule_pb2 as pb
from ffmsim.scanner.bone import bone_offsets
from ffmsim.scanner.scan import SimulatedScan

_MOST_VOXELS = 2**24


def hounsfield(per_mm: Array) -> Array:
    return per_mm * HU_PER_ATTENUATION + AIR_HU


def planned_reconstruction(schedule: pb.Schedule) -> str:
    return "statistical" if schedule.reconstruction == pb.RECONSTRUCTION_STATISTICAL else "stock"


def reconstructor(scan: SimulatedScan, reconstruction: str, smoothing_mm: float = 0.0) -> Fdk:
    """FDK with the `stock` weights, or with `statistical` ones that follow the expected counts."""
    if unexposed := int((scan.exposure.mas <= 0).sum()):
        raise InputError(
            "SCAN_INCOMPLETE",
            f"{unexposed} of the scan's {len(scan.exposure.mas)} views were not exposed, so it "
            "cannot be reconstructed. Deliver the whole schedule.",
        )
    follow = reconstruction == "statistical"
    weights = count_weights(scan.geometry, scan.information()) if follow else None
    return Fdk(scan.geometry, weights, smoothing_mm)


def reconstruct(
    scan: SimulatedScan,
    readings_kev: Array,
    acquisition: Acquisition,
    voxel_mm: float,
    reconstruction: str = "stock",
    progress: Progress = silent,
) -> Volume:
    """The field of view in HU, with air around it, in slices parallel to the orbit."""
    width_mm, along = acquisition.scanner.field_of_view_mm, acquisition.grid_axes[0]
    couch_axis = room_axes(acquisition.patient_position)[1]
    beam_mm, travel_mm = np.ptp(acquisition.field_mm), np.ptp(acquisition.travel_mm)
    length_mm = max(travel_mm * (couch_axis @ along) - beam_mm, beam_mm)
    center_mm = acquisition.isocenter_mm + np.mean(acquisition.field_mm) * along
    center_mm -= np.mean(acquisition.travel_mm) * couch_axis
    side = int(np.ceil(width_mm / voxel_mm))
    shape = max(1, int(length_mm / voxel_mm)), side, side
    if np.prod(shape) > _MOST_VOXELS:
        raise InputError(
            "IMAGE_TOO_LARGE",
            f"An image of {shape[0]} x {side} x {side} voxels exceeds the simulator's "
            f"{_MOST_VOXELS:,}. Choose a larger --pixel-mm.",
        )
    grid = Grid.centered(shape, voxel_mm, center_mm, acquisition.grid_axes)
    offsets_mm = (np.arange(side) - (side - 1) / 2) * voxel_mm
    inside = np.broadcast_to(np.hypot(offsets_mm, offsets_mm[:, None]) < width_mm / 2, shape)
    # A sparse scan's streaks are finer than the gaps between its views.
    gap_mm = np.radians(np.abs(np.diff(scan.geometry.angle_deg)).mean()) * width_mm / 4
    fdk = reconstructor(scan, reconstruction, max(gap_mm - voxel_mm, 0) / 2)
    hu = np.full(shape, AIR_HU, np.float32)
    line_integrals = scan.line_integrals(readings_kev)
    line_integrals += bone_offsets(scan, line_integrals)
    hu[inside] = hounsfield(fdk.at(grid.centers_mm()[inside], line_integrals, progress))
    return Volume(hu, grid)

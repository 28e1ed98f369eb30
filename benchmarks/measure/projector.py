"""AᵀWA against RTK's Joseph pair on the same rays and threads, and how its cost grows."""

import tracemalloc
from collections.abc import Callable, Iterator

import numpy as np

from benchmarks.figures import Figure, best_seconds
from ffmservice.core.arrays import Array
from ffmservice.core.simd import LANES
from ffmservice.core.threads import thread_count
from ffmservice.geometry.acquisition import Acquisition, Binning
from ffmservice.geometry.grid import Grid
from ffmservice.geometry.scanner import scanner_preset
from ffmservice.projection.projector import Projector

SIZE_MM = np.array([168.0, 448.0, 448.0])


def half_fan(voxels: tuple[int, int, int], bins: tuple[int, int, int]) -> Projector:
    acquisition = Acquisition(scanner_preset("truebeam-thorax"), (0, 0, 0), "HFS", (-80, 80))
    grid = Grid.centered(voxels, SIZE_MM / voxels, axes=acquisition.grid_axes)
    return Projector(grid, Binning(acquisition, bins).geometry())


def rtk_pair(projector: Projector, values: Array) -> tuple[Callable[[], None], Array]:
    """A call that runs RTK's forward and back projection once each, and its line integrals."""
    import itk
    from itk import RTK as rtk

    itk.MultiThreaderBase.SetGlobalDefaultNumberOfThreads(thread_count())
    ours = projector.geometry
    geometry = rtk.ThreeDCircularProjectionGeometry.New()
    for angle_deg in ours.angle_deg:
        geometry.AddProjection(ours.source_axis_mm, ours.source_detector_mm, float(angle_deg))

    def image(array: Array, spacing: Array, origin: Array) -> object:
        result = itk.image_from_array(np.ascontiguousarray(array, np.float32))
        result.SetSpacing(spacing.tolist())
        result.SetOrigin(origin.tolist())
        return result

    # RTK's x, y and z are the room's X, Y and Z: the grid's columns, slices and reversed rows.
    in_room = values.transpose(1, 0, 2)[::-1]
    spacing = projector.grid.spacing_mm[[2, 0, 1]]
    volume = image(in_room, spacing, -spacing * (np.array(in_room.shape[::-1]) - 1) / 2)
    pitch = np.array([np.diff(ours.u_mm)[0], np.diff(ours.v_mm)[0], 1])
    blank = image(np.zeros(ours.shape), pitch, np.array([ours.u_mm[0], ours.v_mm[0], 0]))
    kind = itk.Image[itk.F, 3]
    forward = rtk.JosephForwardProjectionImageFilter[kind, kind].New()
    back = rtk.JosephBackProjectionImageFilter[kind, kind].New()
    for step, onto, source in ((forward, blank, volume), (back, volume, forward.GetOutput())):
        step.SetInput(0, onto)
        step.SetInput(1, source)
        step.SetGeometry(geometry)
        step.InPlaceOff()

    def pair() -> None:
        forward.Modified()
        back.Update()

    pair()
    return pair, itk.array_from_image(forward.GetOutput())


def block_cost(projector: Projector, repeats: int) -> tuple[float, float]:
    """The seconds and the peak bytes of AᵀWA on a block, with its inputs."""
    slices, rows, columns = projector.grid.shape
    tracemalloc.start()
    block = np.random.default_rng(0).random((rows, columns, slices, LANES), np.float32)
    weights = np.ones(projector.geometry.shape, np.float32)
    projector.normal_block(block, weights)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return best_seconds(lambda: projector.normal_block(block, weights), repeats), peak


def ray_work(projector: Projector) -> float:
    """The number of samples: the rays' length within the grid, in voxels."""
    lengths_mm = projector.forward(np.ones(projector.grid.shape, np.float32))
    return float(lengths_mm.sum(dtype=float) / projector.grid.spacing_mm[2])


def run() -> Iterator[Figure]:
    small, large = half_fan((24, 64, 64), (200, 24, 96)), half_fan((52, 138, 138), (431, 52, 207))
    values = np.zeros(small.grid.shape, np.float32)
    values[2:-2, 4:-9, 7:-2] = np.random.default_rng(0).random((20, 51, 55))
    weights = np.ones(small.geometry.shape, np.float32)
    pair, theirs = rtk_pair(small, values)
    difference = np.abs(small.forward(values) - theirs).max() / theirs.max()
    yield Figure("Largest difference from RTK's line integrals", 100 * difference, "%", at_most=0.1)

    # Compiling belongs in neither the time nor the memory.
    small.adjoint(weights)
    block_cost(half_fan((4, 4, 4), (4, 4, 4)), 1)
    rtk_s = best_seconds(pair)
    single_s = best_seconds(lambda: small.adjoint(weights * small.forward(values)), 5)
    block_s, block_bytes = block_cost(small, 5)
    yield Figure(f"RTK's Joseph pair on {thread_count()} threads", rtk_s, "s")
    yield Figure("AᵀWA on one vector, speed over RTK's", rtk_s / single_s, "times", at_least=2)
    per_vector = rtk_s * LANES / block_s
    yield Figure("AᵀWA on a block, speed over RTK's per vector", per_vector, "times", at_least=15)

    large_s, large_bytes = block_cost(large, 2)
    growth = ray_work(large) / ray_work(small)
    yield Figure("Ten times the bins and voxels: ray work", growth, "times")
    yield Figure("Ten times the bins and voxels: time", large_s / block_s, "times", at_most=growth)
    memory = large_bytes / block_bytes
    yield Figure("Ten times the bins and voxels: memory", memory, "times", at_most=growth)

"""The matrix-free engine's designs on small cone beams, scored by the exact loss."""

import functools
from collections.abc import Iterator
from types import SimpleNamespace

import numpy as np

from benchmarks.figures import Figure
from ffmservice.design.bins.alternating import minimise
from ffmservice.design.bins.feasible import FeasibleSet, LinearLimit
from ffmservice.design.losses.exact import ExactLoss, weighting
from ffmservice.design.losses.matrix_free import MatrixFreeLoss
from ffmservice.geometry.acquisition import Acquisition, Binning
from ffmservice.geometry.grid import Grid
from ffmservice.geometry.scanner import scanner_preset
from ffmservice.projection.matrix import projection_matrix
from ffmservice.projection.projector import Projector

# preset, arc, the body's half-width, and the ROI's distance from the orbit's plane
SCANS = {
    "full turn": ("truebeam-head", 360, 120, 0),
    "half-fan": ("truebeam-thorax", 360, 180, 0),
    "short arc": ("truebeam-head", 200, 120, 0),
    "truncated": ("truebeam-head", 360, 180, 0),
    "off the plane": ("truebeam-thorax", 360, 180, 60),
}


@functools.cache
def problem(kind: str) -> SimpleNamespace:
    """A thorax of 960 voxels under a bowtie, with both engines set up on it."""
    preset, arc_deg, half_width_mm, height_mm = SCANS[kind]
    scanner = scanner_preset(preset).with_protocol(arc_deg=arc_deg)
    scan = Acquisition(scanner, (20, 10, 0), "HFS", (height_mm - 35, height_mm + 35))
    size_mm = half_width_mm / 7.5
    grid = Grid.centered((5, 12, 16), (20, size_mm, size_mm), (0, 0, height_mm), scan.grid_axes)
    projector = Projector(grid, Binning(scan, (48, 6, 20)).geometry())
    x, y, z = np.moveaxis(grid.centers_mm() - (0, 0, height_mm), -1, 0)
    body = np.hypot(x, 1.5 * y) < half_width_mm
    lungs = np.hypot(1.4 * (np.abs(x) - half_width_mm / 2), y) < 0.4 * half_width_mm
    from_axis_mm = np.hypot(x - 20, y - 10)
    roi = (from_axis_mm < 2.5 * size_mm) & (np.abs(z) < 25)
    rest = body & ~roi & (np.abs(z) < 25) & (from_axis_mm < scanner.field_of_view_mm / 2)
    weights = 0.9 * roi / roi.sum() + 0.1 * rest / rest.sum()
    rho = np.exp(-projector.forward(0.02 * body - 0.015 * lungs), dtype=float)
    bowtie = np.exp(-((projector.geometry.u_mm / 150) ** 2))
    fluence = np.broadcast_to(1e8 * bowtie, rho.shape)
    precision = 0.003 * projector.normal_diagonal(fluence * rho)[roi].mean(dtype=float)
    matrix = projection_matrix(projector)
    return SimpleNamespace(
        information=fluence * rho,
        exact=ExactLoss(matrix, weighting(weights), precision),
        probed=functools.partial(MatrixFreeLoss, projector, weights, precision),
        projector=projector,
        grid=grid,
        matrix=matrix,
        body=body,
        roi=roi,
        weights=weights,
        precision=precision,
        rho=rho,
        fluence=fluence,
    )


def kept_saving(kind: str, probes: int, rounds: int) -> float:
    """The share of the best saving over the bowtie that free bins reach, at equal dose.

    The best is the exact engine's lower bound, so the share is not flattered.
    """
    case = problem(kind)
    dose = 1.02 - case.rho
    budget = LinearLimit("dose", dose, float(np.sum(dose * case.fluence)))
    feasible = FeasibleSet(2e5, 4e8, [budget])
    best = minimise(case.exact, case.rho, feasible, case.fluence, gap=0.002).lower_bound
    design = minimise(
        case.probed(probes=probes), case.rho, feasible, case.fluence, max_steps=rounds
    )
    start, found = (case.exact.score(q * case.rho).loss for q in (case.fluence, design.q))
    return (start - found) / (start - best)


def run() -> Iterator[Figure]:
    for kind in SCANS:
        for probes, rounds, least in ((16, 6, None), (32, 8, 95)):
            name = f"Saving kept, {kind}, {probes} probes, {rounds} rounds"
            yield Figure(name, 100 * kept_saving(kind, probes, rounds), "%", at_least=least)

"""Minimise one sum over the cells, under limits on other sums, on single cells, and on motion.

The unknown is a path x: in each view the logarithm of the exposure, then the controls. With
F_j(x) = Σ over the cells of a `Term`, and f_k(x) a `Term` in one cell, the problem is

    minimise log F_0(x)   subject to   F_j(x) ≤ 1,   f_k(x) ≤ 1,   and the `Motion`'s limits.

A barrier keeps the hardware's limits at every step. The others, which a start may break and which
may clash, get an augmented Lagrangian. Each inner step is Gauss-Newton's.
"""

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ffmservice.core.arrays import Array
from ffmservice.core.errors import InfeasibleError
from ffmservice.core.progress import Progress, silent
from ffmservice.design.controls.motion import Barrier, Motion
from ffmservice.design.controls.newton import Jacobian, solve_newton
from ffmservice.design.controls.terms import Bend, Filtering, LevelTable, Term

HARDWARE = "the range and speed of the tube and the device"

_GAP = 3e-4
_SUM_TOLERANCE = 5e-4
_CELL_TOLERANCE = 3e-3
_MOST_STAGES = 24
_MOST_STEPS = 60
_BENT_TRIES = 5
_LARGEST_LOG_STEP = 1.5
_STIFFEST = 3e5


@dataclass(frozen=True, eq=False)
class Modulator:
    """A device as the solver sees it, with its cells in one flat axis."""

    levels: Callable[[Array], Array]
    """[views, axes] to [views, cells]."""
    jacobian: Callable[[Array], Jacobian]
    table: LevelTable
    motion: Motion


@dataclass(frozen=True, eq=False)
class _Point:
    path: Array
    beam: Filtering
    shares: list[list[tuple[Array, Array]]]
    """Each cell's share of each sum, the objective first, as values and a factor for each view.

    A coupled part adds two: by the cell that suffers it, and by the one that sends."""
    log_sums: Array
    log_cells: list[Array]
    slacks: Array


def best_path(
    modulator: Modulator,
    objective: Term,
    sum_limits: Sequence[Term],
    cell_limits: Sequence[Term],
    start: Array,
    warm: bool = False,
    progress: Progress = silent,
    stride: int = 1,
) -> Array:
    """The path [views, 1 + axes] found from `start`, which need not keep any limit.

    With a `stride`, only one view in so many is looked at, and the path runs straight between
    those. It then keeps the hardware's limits, and the others only roughly.
    """
    sums = [objective, *sum_limits]
    if 1 < stride < len(start):
        with contextlib.suppress(InfeasibleError):  # only all the views can tell
            return _rough_path(modulator, sums, cell_limits, start, warm, progress, stride)
    search = _Search(modulator, sums, cell_limits, start, warm)
    for stage in range(_MOST_STAGES):
        for _ in range(_MOST_STEPS):
            progress("Optimising the controls", stage / _MOST_STAGES)
            if search.step() < 0.1 * search.gap:
                break
        if search.tighten():
            return search.point.path
        if search.stiffness > _STIFFEST:
            break
    if search.violation() < 5:
        return search.point.path
    names = search.clashing()
    raise InfeasibleError(
        "CONSTRAINTS_INFEASIBLE",
        f"No schedule meets these together: {'; '.join(names)}. Relax one of them.",
        constraints="; ".join(names),
    )


def _rough_path(
    modulator: Modulator,
    sums: Sequence[Term],
    cell_limits: Sequence[Term],
    start: Array,
    warm: bool,
    progress: Progress,
    stride: int,
) -> Array:
    frames = modulator.motion.frames
    views = np.linspace(0, len(frames) - 1, len(frames) // stride + 1).round().astype(int)
    weights = np.diff(np.r_[-0.5, (views[1:] + views[:-1]) / 2, len(frames) - 0.5])
    objective, *limits = (term.thinned(views, weights) for term in sums)
    cell_limits = [term.thinned(views, None) for term in cell_limits]
    modulator = replace(modulator, motion=replace(modulator.motion, frames=frames[views]))
    path = best_path(modulator, objective, limits, cell_limits, start[views], warm, progress)
    return np.stack([np.interp(frames, frames[views], each) for each in path.T], axis=1)


class _Search:
    def __init__(
        self,
        modulator: Modulator,
        sums: Sequence[Term],
        cells: Sequence[Term],
        start: Array,
        warm: bool,
    ) -> None:
        self.modulator, self.sums, self.cells = modulator, sums, cells
        self.barrier = Barrier(modulator.motion)
        self.gap = 5 * _GAP if warm else 0.1
        self.stiffness = 30.0
        self.damping = 1e-4
        self.powers = np.abs([term.power for term in sums])
        self.point = self._at(self.barrier.inside(start, 1e-3 if warm else 0.02))
        self.barrier.center(self.point.slacks, self._barrier_weight)
        self.sum_multipliers = np.zeros(len(sums))
        self.sum_multipliers[:2] = 1.0  # noise × dose is nearly constant
        self.cell_multipliers = [np.zeros_like(values) for values in self.point.log_cells]
        views, cells_per_view = self.point.beam.hardness.shape
        self._cell_scale = 0.3 / (views * np.sqrt(cells_per_view))
        self._last_violation = np.inf

    @property
    def _barrier_weight(self) -> float:
        return self.gap / self.barrier.count

    def step(self) -> float:
        """Take one damped step, and return the decrease that it was expected to bring."""
        point, weight = self.point, self._barrier_weight
        blocks, dense_rows, gradient = self._model(point)
        # The variable is the exposure's logarithm, while the barrier is on the exposure itself.
        chain = np.ones_like(point.path)
        chain[:, 0] = point.path[:, 0]
        gradient += chain * self.barrier.gradient(point.slacks, weight)
        bands = [
            band * chain[: len(band)] * chain[apart:]
            for apart, band in enumerate(self.barrier.curvatures(point.slacks))
        ]
        direction = solve_newton(blocks, bands, dense_rows, gradient, self.damping)
        expected = -float(np.vdot(gradient, direction))
        move = chain * direction
        longest = self.barrier.longest_step(point.slacks, move)
        length = min(1.0, _LARGEST_LOG_STEP / max(np.abs(direction[:, 0]).max(), 1e-12))
        merit = self._merit(point)
        for halvings in range(12 + _BENT_TRIES):
            # Stopping the whole step at the first limit that any control meets takes three times
            # the steps. So at first only those controls stop.
            length = length if halvings < _BENT_TRIES else min(length, longest)
            path = point.path + length * move
            path[:, 0] = point.path[:, 0] * np.exp(length * direction[:, 0])
            if length > longest:
                path = self.barrier.held_back(path, point.slacks)
            if self.barrier.slacks(path).min() <= 0:
                length = min(length, longest)
                path = point.path + length * move  # straight in the exposure, it stays inside
            trial = self._at(path)
            if self._merit(trial) <= merit - 0.05 * length * expected:
                self.barrier.follow(point.slacks, move, trial.slacks, weight)
                self.point = trial
                self.damping = float(np.clip(self.damping * (10 if halvings else 0.3), 1e-6, 1))
                return expected
            length /= 2
        return 0.0

    def tighten(self) -> bool:
        """Move to the next stage. True if the last one was good enough."""
        violation, finest = self.violation(), self.gap <= _GAP
        self.sum_multipliers, self.cell_multipliers = self._forces(self.point)
        if violation > max(1, 0.3 * self._last_violation):
            self.stiffness *= 4
        self._last_violation = violation
        self.gap = max(_GAP, self.gap / 7)
        return finest and violation <= 1

    def violation(self) -> float:
        """The worst breach of a limit, in tolerances."""
        sums = self.point.log_sums[1:].max(initial=0.0) / _SUM_TOLERANCE
        return float(max([sums, *(logs.max() / _CELL_TOLERANCE for logs in self.point.log_cells)]))

    def clashing(self) -> list[str]:
        """Where limits clash their multipliers grow without bound, and the others' do not."""
        terms = [*self.sums[1:], *self.cells]
        forces = [*self.sum_multipliers[1:], *(cells.sum() for cells in self.cell_multipliers)]
        large = 1e-3 * max(forces)
        names = [term.name for term, force in zip(terms, forces, strict=True) if force > large]
        held = np.abs(self._model(self.point)[2] * _spans(self.modulator.motion)).sum()
        return list(dict.fromkeys(names + [HARDWARE] * bool(held > 50 * large or len(names) < 2)))

    def _at(self, path: Array) -> _Point:
        beam = self.modulator.table.at(self.modulator.levels(path[:, 1:]))
        log_exposure = np.log(path[:, 0])
        shares, totals = [], []
        for term in self.sums:
            parts = [(term.values(log_exposure, beam), np.ones(len(path)))]
            total = parts[0][0].sum()
            if part := term.coupled:
                own, sent = (each.values(log_exposure, beam) for each in (part.term, part.source))
                suffering, sending = own.sum(axis=1), part.fixed + sent.sum(axis=1)
                parts += [(own, sending), (sent, suffering)]
                total += suffering @ sending
            shares.append([(values, factors / total) for values, factors in parts])
            totals.append(total)
        return _Point(
            path,
            beam,
            shares,
            np.log(totals) / self.powers,
            [term.log_values(log_exposure, beam) for term in self.cells],
            self.barrier.slacks(path),
        )

    def _forces(self, point: _Point) -> tuple[Array, list[Array]]:
        sums = np.maximum(0, self.sum_multipliers + self.stiffness * point.log_sums)
        sums[0] = 1.0
        cells = [
            np.maximum(0, multipliers + self.stiffness * self._cell_scale * logs)
            for multipliers, logs in zip(self.cell_multipliers, point.log_cells, strict=True)
        ]
        return sums, cells

    def _merit(self, point: _Point) -> float:
        sums, cells = self._forces(point)
        squares = sums[1:] @ sums[1:] + sum(np.vdot(f, f) for f in cells) / self._cell_scale
        barrier = self._barrier_weight * np.log(point.slacks).sum()
        return float(point.log_sums[0] + squares / (2 * self.stiffness) - barrier)

    def _model(self, point: _Point) -> tuple[Array, list[Array], Array]:
        """The blocks, dense rows and gradient of the merit, without the barrier."""
        jacobian = self.modulator.jacobian(point.path[:, 1:])
        shape = point.beam.hardness.shape
        curvature = np.zeros(shape[0]), np.zeros(shape), np.zeros(shape)
        gradient, dense_rows, crosses = np.zeros_like(point.path), [], []

        def pull(term: Term, forces: Array, factors: Array, bend: Bend) -> Array:
            return jacobian.to_path(*term.pull(point.beam, forces, factors, bend, curvature))

        sum_forces, cell_forces = self._forces(point)
        for index in np.flatnonzero(sum_forces).tolist():
            whole, force, power = self.sums[index], sum_forces[index], self.powers[index]
            part, shares = whole.coupled, point.shares[index]
            terms = [whole, part.term, part.source] if part else [whole]
            rows = [
                pull(term, values, factors / power, (force, 0.0))
                for term, (values, factors) in zip(terms, shares, strict=True)
            ]
            if part:
                suffered = np.maximum(rows[1][:, :1] / part.term.power, 1e-300)
                crosses.append((force / suffered * rows[1], rows[2]))
            gradient += force * (row := sum(rows))
            if index:
                dense_rows.append(np.sqrt(self.stiffness) * row)
        for term, forces in zip(self.cells, cell_forces, strict=True):
            if forces.any():
                bend = 0.0, self.stiffness * self._cell_scale
                gradient += pull(term, forces, np.ones(shape[0]), bend)
        return jacobian.blocks(curvature, crosses), dense_rows, gradient


def _spans(motion: Motion) -> Array:
    return np.r_[1.0, (motion.high - motion.low)[1:]]

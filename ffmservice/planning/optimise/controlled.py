"""Designs on a real device's controls and the tube's exposure."""

import contextlib
import functools
from dataclasses import replace

import numpy as np

from ffmservice.core.arrays import Array
from ffmservice.core.errors import InfeasibleError
from ffmservice.core.progress import Progress, part, silent
from ffmservice.design.controls.solver import best_path
from ffmservice.devices.base import Device, DeviceSettings
from ffmservice.devices.motion import round_to_steps
from ffmservice.devices.program import Program
from ffmservice.devices.target import Target
from ffmservice.planning.model.frames import FrameTransmission
from ffmservice.planning.model.response import Beamlets
from ffmservice.planning.model.scan_model import ScanModel
from ffmservice.planning.optimise.bin_groups import BinGroups, HeldGroups, MovingGroups
from ffmservice.planning.optimise.design import Design, RoundedScan, path_of
from ffmservice.planning.optimise.free import FreeDesigner
from ffmservice.planning.optimise.problem import FLOOR, DesignProblem
from ffmservice.planning.optimise.tube import tube_settings

# Rays that pool their photons make the loss flatter than its bound, which has the power 1.
_BOLD_POWER = 0.3
_WORTH_A_ROUND = 1e-3
_SCATTER_ROUNDS = 2
_ROUGH_VIEWS, _ROUGH_DEG = 4, 14.0
"""The longest stride of a rough round."""


class ControlDesigner:
    def __init__(self, model: ScanModel, device: Device[DeviceSettings]) -> None:
        self._model, self._device = model, device
        self._response = model.beam.response(device)

    def design(self, problem: DesignProblem, start: Design | None, progress: Progress) -> Design:
        if start and start.path is not None:
            return _descend(self._cells, problem, start.path, progress)
        if problem.rounds == 1:
            return self._from_nothing(problem, progress)
        # Stock weights need one round, and leave no ray so dark that later rounds cannot revive it.
        first = replace(problem, loss=self._model.image.fast_loss("stock"), rounds=1)
        if problem.max_loss:
            dose_msv = problem.budget_msv or 2 * self._model.dose.spent_msv(
                self._model.beam.protocol
            )
            first = replace(first, max_loss=None, budget_msv=dose_msv)
        design = self._from_nothing(first, part(progress, 0, 0.4))
        return self.design(problem, design, part(progress, 0.4, 1))

    def deliver(self, design: Design, problem: DesignProblem) -> RoundedScan:
        assert design.path is not None
        binning, scanner = self._model.binning, self._model.acquisition.scanner
        frames = np.arange(binning.acquisition.frame_count)
        smooth = np.c_[np.log(design.path[:, 0]), design.path[:, 1:]]
        smooth = np.stack([np.interp(frames, binning.view_frames, each) for each in smooth.T], 1)
        controls_mm = round_to_steps(smooth[:, 1:], self._device.axes, scanner.protocol)
        frames_passed = FrameTransmission(binning, self._response, controls_mm)
        scan = self._exposed(frames_passed, controls_mm, np.exp(smooth[:, 0]))

        # Rounding and interpolation have moved each view's fluence; the tube makes up for it.
        exposure_mas = scan.program.exposure_mas
        means = binning.view_means(exposure_mas)
        cells = HeldGroups(self._model, scan.beamlets, means)
        with contextlib.suppress(InfeasibleError):  # the caller checks what is delivered
            mended = _descend(cells, replace(problem, rounds=1), means[:, None], silent).path
            assert mended is not None
            factors = np.repeat(mended[:, 0] / means, binning.frames_per_view)
            return self._exposed(frames_passed, controls_mm, exposure_mas * factors)
        return scan

    def scaled(self, scan: RoundedScan, factor: float) -> RoundedScan:
        assert scan.frames_passed
        return self._exposed(
            scan.frames_passed, scan.program.controls_mm, factor * scan.program.exposure_mas
        )

    @functools.cached_property
    def _cells(self) -> BinGroups:
        if self._device.axes:
            return MovingGroups(self._model, self._device)
        frames, views = self._model.acquisition.frame_count, self._model.binning.shape[0]
        frames_passed = FrameTransmission(
            self._model.binning, self._response, np.zeros((frames, 0))
        )
        return HeldGroups(self._model, frames_passed.beamlets(np.ones(frames)), np.ones(views))

    def _exposed(
        self, frames_passed: FrameTransmission, controls_mm: Array, exposure_mas: Array
    ) -> RoundedScan:
        acquisition = self._model.acquisition
        current_ma, pulse_ms = tube_settings(exposure_mas, acquisition.scanner)
        program = Program(acquisition, self._device, controls_mm, current_ma, pulse_ms)
        return RoundedScan(program, frames_passed.beamlets(program.exposure_mas), frames_passed)

    def _from_nothing(self, problem: DesignProblem, progress: Progress) -> Design:
        """The best of the descents from the device's own starts."""
        model, designs, failure = self._model, [], None
        starts = self._starts(problem)
        for index, path in enumerate(starts):
            report = part(progress, index / len(starts), (index + 1) / len(starts))
            try:
                designs.append(_descend(self._cells, problem, path, report, warm=False))
            except InfeasibleError as error:
                failure = error
        if failure and not designs:
            raise failure
        if len(designs) == 1:
            return designs[0]
        return min(
            designs,
            key=lambda d: problem.merit(
                model, d.beamlets, problem.loss.score(d.beamlets.information).loss
            ),
        )

    def _starts(self, problem: DesignProblem) -> list[Array]:
        model, cells = self._model, self._cells
        views = model.binning.shape[0]
        starts = [np.zeros((views, 0))]
        if isinstance(cells, MovingGroups):
            starts, likes = [], [model.beam.protocol]
            if type(self._device).starts is not Device.starts:  # the default ignores its target
                likes.insert(0, FreeDesigner(model).unlimited(problem))
            for like in likes:
                found = self._device.starts(self._target(cells, like, problem), cells.beam)
                starts += [new for new in found if not any(np.array_equal(new, s) for s in starts)]
        paths = [np.c_[np.ones(views), controls_mm] for controls_mm in starts]
        dose_msv = problem.budget_msv or model.dose.spent_msv(model.beam.protocol)
        for path in paths:
            path[:, 0] *= dose_msv / model.dose.spent_msv(cells.beamlets(path))
        return paths

    def _target(self, cells: MovingGroups, like: Beamlets, problem: DesignProblem) -> Target:
        """The demands under which the fluence of `like` would be the best of all."""
        model, motion = self._model, cells.modulator.motion
        full, uniform = model.beam.full_fluence, model.beam.uniform
        dose = uniform.mean(model.dose.cost_msv) * full
        if like is model.beam.protocol:
            noise = dose * (like.fluence / full) ** 2
        else:
            score = problem.loss.score(like.information)
            noise = score.slope * like.information * like.fluence / full
            noise *= model.dose.spent_msv(like) / score.loss
        floors = [bound.photons for bound in problem.bin_bounds if bound.name == FLOOR]
        least = floors[0] / (uniform.transmission * full) if floors else np.zeros_like(full)
        frames = np.diff(motion.frames).min()
        return Target(noise, dose, least, frames * motion.fall[1:], frames * motion.rise[1:])


def held_still(model: ScanModel, program: Program, problem: DesignProblem) -> Beamlets:
    """The best that the device of `program` can do without moving, while the current may."""
    cells = MovingGroups(model, program.device, still=True)
    path = path_of(program, model.binning)
    path[:, 1:] = np.median(path[:, 1:], axis=0)
    path[:, 0] = path[:, 0].mean()
    path[:, 0] *= (problem.budget_msv or 1) / model.dose.spent_msv(cells.beamlets(path))
    rough = _descend(cells, problem, path, silent, warm=False, rough=True)
    found = rough.path
    assert found is not None
    if any(bound.usage(rough.beamlets) > 1 for bound in problem.bin_bounds):
        # A floor binds in single bins, which the rough design may not have looked at.
        found = _descend(cells, problem, found, silent).path
        assert found is not None
    passed = FrameTransmission(model.binning, model.beam.response(program.device), found[:1, 1:])
    unit = passed.beamlets(np.ones(model.acquisition.frame_count))
    with contextlib.suppress(InfeasibleError):  # as in `deliver`, the tube makes up for the rest
        held = HeldGroups(model, unit, np.ones(len(found)))
        return _descend(held, problem, found[:, :1], silent).beamlets
    return unit.scaled(found[:, :1, None])


def _descend(
    cells: BinGroups,
    problem: DesignProblem,
    path: Array,
    progress: Progress,
    warm: bool = True,
    rough: bool = False,
) -> Design:
    """Bound the loss, minimise the bound, and repeat. `path` itself need not meet the problem.

    A `rough` design looks at few views, and only comes near the limits.
    """
    model = cells.model
    sum_limits = cells.sum_limits(problem)
    cell_limits = [cells.cell_limit(bound) for bound in problem.bin_bounds]
    best = Design(cells.beamlets(path), path)
    score = problem.loss.score(best.beamlets.information)
    least, power = np.inf, _BOLD_POWER if problem.rounds > 1 else 1.0
    # The model of the scatter is good only near where it was made, and a cold start is far off.
    rounds = max(problem.rounds, _SCATTER_ROUNDS if best.beamlets.excess and not warm else 1)
    view_deg = np.ptp(model.geometry.angle_deg) / len(path)
    for index in range(rounds):
        noise = cells.noise(score, best.beamlets, power, problem.max_loss)
        objective, limits = noise, sum_limits
        if problem.max_loss:
            objective, limits = cells.dose("dose", model.dose.cost_msv, 1.0), [noise, *sum_limits]
        report = part(progress, index / rounds, (index + 1) / rounds)
        assert best.path is not None
        near = warm or index > 0
        # The round that only finds where to model the scatter needs few views.
        few = rough or (index < rounds - problem.rounds and isinstance(cells, MovingGroups))
        stride = min(_ROUGH_VIEWS, int(_ROUGH_DEG / view_deg)) if few else 1
        path = best_path(
            cells.modulator, objective, limits, cell_limits, best.path, near, report, stride
        )
        trial = Design(cells.beamlets(path), path)
        if problem.rounds == 1 and index == rounds - 1:
            return trial
        trial_score = problem.loss.score(trial.beamlets.information)
        merit = problem.merit(model, trial.beamlets, trial_score.loss)
        progressed = merit < least * (1 - _WORTH_A_ROUND)
        if merit < least:
            best, score, least = trial, trial_score, merit
        elif power < 1:
            power, progressed = 1.0, True
        if not progressed:
            break
    return best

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
from ffmservice.planning.optimise.brief import FLOOR, Brief
from ffmservice.planning.optimise.cells import Cells, HeldCells, MovingCells
from ffmservice.planning.optimise.design import Design, Scan
from ffmservice.planning.optimise.free import FreeDesigner
from ffmservice.planning.optimise.tube import tube_settings
from ffmservice.planning.scene.response import Beamlets
from ffmservice.planning.scene.scene import Scene
from ffmservice.planning.scene.shading import Shading

# Rays that pool their photons make the loss flatter than its bound, which has the power 1.
_BOLD_POWER = 0.3
_WORTH_A_ROUND = 1e-3


class ControlDesigner:
    def __init__(self, scene: Scene, device: Device[DeviceSettings]) -> None:
        self._scene, self._device = scene, device
        self._response = scene.response(device)

    def design(self, brief: Brief, start: Design | None, progress: Progress) -> Design:
        if start and start.path is not None:
            return _descend(self._cells, brief, start.path, progress)
        if brief.rounds == 1:
            return self._from_nothing(brief, progress)
        # Stock weights need one round, and leave no ray so dark that later rounds cannot revive it.
        first = replace(brief, loss=self._scene.fast_loss("stock"), rounds=1)
        if brief.max_loss:
            dose_msv = brief.budget_msv or 2 * self._scene.protocol.total(self._scene.cost_msv)
            first = replace(first, max_loss=None, budget_msv=dose_msv)
        design = self._from_nothing(first, part(progress, 0, 0.4))
        return self.design(brief, design, part(progress, 0.4, 1))

    def deliver(self, design: Design, brief: Brief) -> Scan:
        assert design.path is not None
        binning, scanner = self._scene.binning, self._scene.acquisition.scanner
        frames = np.arange(binning.acquisition.frame_count)
        smooth = np.c_[np.log(design.path[:, 0]), design.path[:, 1:]]
        smooth = np.stack([np.interp(frames, binning.view_frames, each) for each in smooth.T], 1)
        controls_mm = round_to_steps(smooth[:, 1:], self._device.axes, scanner.protocol)
        shading = Shading(binning, self._response, controls_mm)
        scan = self._exposed(shading, controls_mm, np.exp(smooth[:, 0]))

        # Rounding and interpolation have moved each view's fluence; the tube makes up for it.
        exposure_mas = scan.program.exposure_mas
        means = binning.view_means(exposure_mas)
        cells = HeldCells(self._scene, scan.beamlets, means)
        with contextlib.suppress(InfeasibleError):  # the caller checks what is delivered
            mended = _descend(cells, replace(brief, rounds=1), means[:, None], silent).path
            assert mended is not None
            factors = np.repeat(mended[:, 0] / means, binning.frames_per_view)
            return self._exposed(shading, controls_mm, exposure_mas * factors)
        return scan

    def scaled(self, scan: Scan, factor: float) -> Scan:
        assert scan.shading
        return self._exposed(
            scan.shading, scan.program.controls_mm, factor * scan.program.exposure_mas
        )

    @functools.cached_property
    def _cells(self) -> Cells:
        if self._device.axes:
            return MovingCells(self._scene, self._device)
        frames, views = self._scene.acquisition.frame_count, self._scene.binning.shape[0]
        shading = Shading(self._scene.binning, self._response, np.zeros((frames, 0)))
        return HeldCells(self._scene, shading.beamlets(np.ones(frames)), np.ones(views))

    def _exposed(self, shading: Shading, controls_mm: Array, exposure_mas: Array) -> Scan:
        acquisition = self._scene.acquisition
        current_ma, pulse_ms = tube_settings(exposure_mas, acquisition.scanner)
        program = Program(acquisition, self._device, controls_mm, current_ma, pulse_ms)
        return Scan(program, shading.beamlets(program.exposure_mas), shading)

    def _from_nothing(self, brief: Brief, progress: Progress) -> Design:
        """The best of the descents from the device's own starts."""
        scene, designs, failure = self._scene, [], None
        starts = self._starts(brief)
        for index, path in enumerate(starts):
            report = part(progress, index / len(starts), (index + 1) / len(starts))
            try:
                designs.append(_descend(self._cells, brief, path, report, warm=False))
            except InfeasibleError as error:
                failure = error
        if failure and not designs:
            raise failure
        if len(designs) == 1:
            return designs[0]
        return min(
            designs,
            key=lambda d: brief.merit(
                scene, d.beamlets, brief.loss.score(d.beamlets.information).loss
            ),
        )

    def _starts(self, brief: Brief) -> list[Array]:
        scene, cells = self._scene, self._cells
        views = scene.binning.shape[0]
        starts = [np.zeros((views, 0))]
        if isinstance(cells, MovingCells):
            starts = []
            for like in (FreeDesigner(scene).unlimited(brief), scene.protocol):
                found = self._device.starts(self._target(cells, like, brief), cells.beam)
                starts += [new for new in found if not any(np.array_equal(new, s) for s in starts)]
        paths = [np.c_[np.ones(views), controls_mm] for controls_mm in starts]
        dose_msv = brief.budget_msv or scene.protocol.total(scene.cost_msv)
        for path in paths:
            path[:, 0] *= dose_msv / cells.beamlets(path).total(scene.cost_msv)
        return paths

    def _target(self, cells: MovingCells, like: Beamlets, brief: Brief) -> Target:
        """The demands under which the fluence of `like` would be the best of all."""
        scene, motion = self._scene, cells.modulator.motion
        full, uniform = scene.full_fluence, scene.uniform
        dose = uniform.mean(scene.cost_msv) * full
        if like is scene.protocol:
            noise = dose * (like.fluence / full) ** 2
        else:
            score = brief.loss.score(like.information)
            noise = score.slope * like.information * like.fluence / full
            noise *= like.total(scene.cost_msv) / score.loss
        floors = [bound.photons for bound in brief.bin_bounds if bound.name == FLOOR]
        least = floors[0] / (uniform.transmission * full) if floors else np.zeros_like(full)
        frames = np.diff(motion.frames).min()
        return Target(noise, dose, least, frames * motion.fall[1:], frames * motion.rise[1:])


def _descend(
    cells: Cells, brief: Brief, path: Array, progress: Progress, warm: bool = True
) -> Design:
    """Bound the loss, minimise the bound, and repeat. `path` itself need not meet the brief."""
    scene = cells.scene
    sum_limits = cells.sum_limits(brief)
    cell_limits = [cells.cell_limit(bound) for bound in brief.bin_bounds]
    best = Design(cells.beamlets(path), path)
    score = brief.loss.score(best.beamlets.information)
    least, power = np.inf, _BOLD_POWER if brief.rounds > 1 else 1.0
    for index in range(brief.rounds):
        noise = cells.noise(score, best.beamlets.information, power, brief.max_loss)
        objective, limits = noise, sum_limits
        if brief.max_loss:
            objective, limits = cells.dose("dose", scene.cost_msv, 1.0), [noise, *sum_limits]
        report = part(progress, index / brief.rounds, (index + 1) / brief.rounds)
        assert best.path is not None
        path = best_path(cells.modulator, objective, limits, cell_limits, best.path, warm, report)
        trial = Design(cells.beamlets(path), path)
        if brief.rounds == 1:
            return trial
        trial_score = brief.loss.score(trial.beamlets.information)
        merit = brief.merit(scene, trial.beamlets, trial_score.loss)
        progressed = merit < least * (1 - _WORTH_A_ROUND)
        if merit < least:
            best, score, least = trial, trial_score, merit
        elif power < 1:
            power, progressed = 1.0, True
        if not progressed:
            break
    return best

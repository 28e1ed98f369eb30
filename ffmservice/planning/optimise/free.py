"""Designs on free bins: the `ideal` device."""

from dataclasses import replace

import numpy as np

from ffmservice.core.arrays import Array
from ffmservice.core.progress import Progress, silent
from ffmservice.design.alternating import minimise
from ffmservice.design.feasible import FeasibleSet, LinearLimit
from ffmservice.design.least_dose import least_dose
from ffmservice.devices.program import Program
from ffmservice.planning.optimise.brief import FLOOR, PHOTONS, TUBE_LOAD, Brief
from ffmservice.planning.optimise.design import Design, Scan
from ffmservice.planning.optimise.tube import tube_settings
from ffmservice.planning.scene.response import Beamlets
from ffmservice.planning.scene.scene import Scene

_GAP = 2e-3
_STEPS_PER_ROUND = 2
_OPEN_BEAM = "the open beam at full current"


class FreeDesigner:
    def __init__(self, scene: Scene) -> None:
        self._scene = scene
        self._open = Beamlets(scene.uniform.response, scene.uniform.fluence, scene.uniform.hardness)

    def design(self, brief: Brief, start: Design | None, progress: Progress) -> Design:
        scene, beam = self._scene, self._open
        feasible = self._feasible(brief)
        feasible.check()
        rho = beam.information / beam.fluence
        fluence = (start.beamlets if start else scene.protocol).fluence
        steps = _STEPS_PER_ROUND * brief.rounds

        def report(_: str, done: float) -> None:
            progress("Optimising free bins", done)  # a few steps do not aim at a certificate

        if brief.max_loss:
            cost = beam.mean(scene.cost_msv).astype(float)
            fluence = least_dose(
                brief.loss, rho, feasible, cost, brief.max_loss, fluence,
                gap=5 * _GAP, max_steps=20 + 3 * steps, progress=report,
            ).q  # fmt: skip
        else:
            fluence = minimise(
                brief.loss, rho, feasible, fluence, gap=_GAP, max_steps=steps, progress=report
            ).q
        return Design(replace(beam, fluence=fluence))

    def unlimited(self, brief: Brief) -> Beamlets:
        """The optimum under the budget alone, which exists whatever else the brief asks."""
        budget_msv = brief.budget_msv or self._scene.protocol.total(self._scene.cost_msv)
        plain = Brief(brief.loss, brief.rounds, budget_msv, None, ())
        return self.design(plain, None, silent).beamlets

    def deliver(self, design: Design, brief: Brief) -> Scan:
        return self._scan(design.beamlets)

    def scaled(self, scan: Scan, factor: float) -> Scan:
        fluence = np.minimum(scan.beamlets.fluence * factor, self._scene.full_fluence)
        return self._scan(replace(scan.beamlets, fluence=fluence))

    def _scan(self, beamlets: Beamlets) -> Scan:
        """With the least exposure that would feed each view's brightest bin."""
        scene, scanner = self._scene, self._scene.acquisition.scanner
        shares = (beamlets.fluence / scene.full_fluence).max(axis=(1, 2))
        exposure_mas = np.repeat(scanner.full_exposure_mas * shares, scene.binning.frames_per_view)
        controls_mm = np.zeros((len(exposure_mas), 0))
        settings = tube_settings(exposure_mas, scanner)
        return Scan(Program(scene.acquisition, scene.open_beam, controls_mm, *settings), beamlets)

    def _feasible(self, brief: Brief) -> FeasibleSet:
        scene, beam, scanner = self._scene, self._open, self._scene.acquisition.scanner
        full = scene.full_fluence
        lower: dict[str, Array] = {}
        upper = {_OPEN_BEAM: full}
        for bound in brief.bin_bounds:
            fluence = bound.photons / (beam.transmission if bound.detected else 1)
            if bound.name == FLOOR:  # the bowtie's harder beam may get through where this cannot
                fluence = np.minimum(fluence, full)
            (upper if bound.is_upper else lower)[bound.name] = fluence
        limits = [
            LinearLimit(limit.name, beam.mean(limit.per_photon).astype(float), limit.at_most)
            for limit in brief.all_dose_limits(scene)
        ]
        if brief.total_photons:
            limits.append(LinearLimit(PHOTONS, np.ones(full.shape), brief.total_photons))
        if brief.total_mas:
            # No tube's load is linear in free bins; a steady current within it is.
            full_mas = scanner.full_exposure_mas * scene.acquisition.frame_count
            upper[TUBE_LOAD] = full * brief.total_mas / full_mas
        return FeasibleSet(lower, upper, limits)

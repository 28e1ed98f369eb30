"""Designs on free bins: the `ideal` device."""

from dataclasses import replace

import numpy as np

from ffmservice.core.arrays import Array
from ffmservice.core.progress import Progress, silent
from ffmservice.design.bins.alternating import minimise
from ffmservice.design.bins.feasible import FeasibleSet, LinearLimit
from ffmservice.design.bins.least_dose import least_dose
from ffmservice.devices.program import Program
from ffmservice.planning.model.response import Beamlets
from ffmservice.planning.model.scan_model import ScanModel
from ffmservice.planning.optimise.design import Design, RoundedScan
from ffmservice.planning.optimise.problem import FLOOR, PHOTONS, TUBE_LOAD, DesignProblem
from ffmservice.planning.optimise.tube import tube_settings

_GAP = 2e-3
_STEPS_PER_ROUND = 2
_OPEN_BEAM = "the open beam at full current"


class FreeDesigner:
    def __init__(self, model: ScanModel) -> None:
        self._model = model
        self._open = Beamlets(
            model.beam.uniform.response, model.beam.uniform.fluence, model.beam.uniform.hardness
        )

    def design(self, problem: DesignProblem, start: Design | None, progress: Progress) -> Design:
        model, beam = self._model, self._open
        feasible = self._feasible(problem)
        feasible.check()
        rho = beam.information / beam.fluence
        fluence = (start.beamlets if start else model.beam.protocol).fluence
        steps = _STEPS_PER_ROUND * problem.rounds

        def report(_: str, done: float) -> None:
            progress("Optimising free bins", done)  # a few steps do not aim at a certificate

        if problem.max_loss:
            cost = beam.mean(model.dose.cost_msv).astype(float)
            fluence = least_dose(
                problem.loss, rho, feasible, cost, problem.max_loss, fluence,
                gap=5 * _GAP, max_steps=20 + 3 * steps, progress=report,
            ).q  # fmt: skip
        else:
            fluence = minimise(
                problem.loss, rho, feasible, fluence, gap=_GAP, max_steps=steps, progress=report
            ).q
        return Design(replace(beam, fluence=fluence))

    def unlimited(self, problem: DesignProblem) -> Beamlets:
        """The optimum under the budget alone, which exists whatever else the problem asks."""
        budget_msv = problem.budget_msv or self._model.dose.spent_msv(self._model.beam.protocol)
        plain = DesignProblem(problem.loss, problem.rounds, budget_msv, None, ())
        return self.design(plain, None, silent).beamlets

    def deliver(self, design: Design, problem: DesignProblem) -> RoundedScan:
        return self._scan(design.beamlets)

    def scaled(self, scan: RoundedScan, factor: float) -> RoundedScan:
        fluence = np.minimum(scan.beamlets.fluence * factor, self._model.beam.full_fluence)
        return self._scan(replace(scan.beamlets, fluence=fluence))

    def _scan(self, beamlets: Beamlets) -> RoundedScan:
        """With the least exposure that would feed each view's brightest bin."""
        model, scanner = self._model, self._model.acquisition.scanner
        shares = (beamlets.fluence / model.beam.full_fluence).max(axis=(1, 2))
        exposure_mas = np.repeat(scanner.full_exposure_mas * shares, model.binning.frames_per_view)
        controls_mm = np.zeros((len(exposure_mas), 0))
        settings = tube_settings(exposure_mas, scanner)
        return RoundedScan(
            Program(model.acquisition, model.beam.open_beam, controls_mm, *settings), beamlets
        )

    def _feasible(self, problem: DesignProblem) -> FeasibleSet:
        model, beam, scanner = self._model, self._open, self._model.acquisition.scanner
        full = model.beam.full_fluence
        lower: dict[str, Array] = {}
        upper = {_OPEN_BEAM: full}
        for bound in problem.bin_bounds:
            fluence = bound.photons / (beam.transmission if bound.detected else 1)
            if bound.name == FLOOR:  # the bowtie's harder beam may get through where this cannot
                fluence = np.minimum(fluence, full)
            (upper if bound.is_upper else lower)[bound.name] = fluence
        limits = [
            LinearLimit(limit.name, beam.mean(limit.per_photon).astype(float), limit.at_most)
            for limit in problem.all_dose_limits(model)
        ]
        if problem.total_photons:
            limits.append(LinearLimit(PHOTONS, np.ones(full.shape), problem.total_photons))
        if problem.total_mas:
            # No tube's load is linear in free bins; a steady current within it is.
            full_mas = scanner.full_exposure_mas * model.acquisition.frame_count
            upper[TUBE_LOAD] = full * problem.total_mas / full_mas
        return FeasibleSet(lower, upper, limits)

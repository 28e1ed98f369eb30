"""Designs on free bins: the `ideal` device."""

from dataclasses import replace

import numpy as np

from ffmservice.core.arrays import Array
from ffmservice.core.progress import Progress, silent
from ffmservice.design.bins.alternating import minimise
from ffmservice.design.bins.feasible import FeasibleSet, LinearLimit
from ffmservice.design.bins.least_dose import least_dose
from ffmservice.devices.program import Program
from ffmservice.planning.model.noise import dose_factor
from ffmservice.planning.model.response import Beamlets
from ffmservice.planning.model.scan_model import ScanModel
from ffmservice.planning.optimise.design import Design, RoundedScan
from ffmservice.planning.optimise.problem import FLOOR, NOISE, PHOTONS, TUBE_LOAD, DesignProblem
from ffmservice.planning.optimise.tube import tube_settings

_GAP = 2e-3
_STEPS_PER_ROUND = 2
_PRICED_STEPS = 4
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
        fluence = (start.beamlets if start else model.beam.protocol).fluence
        # The solvers take w = qρ. The background is held in ρ for them, and priced afterwards.
        frozen = (
            replace(beam, fluence=np.maximum(fluence, 1e-6 * fluence.mean()))
            if beam.excess
            else beam
        )
        rho = frozen.information / frozen.fluence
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
        beamlets = replace(beam, fluence=fluence)
        return Design(
            self._priced(problem, feasible, beamlets, report) if beam.excess else beamlets
        )

    def _priced(
        self, problem: DesignProblem, feasible: FeasibleSet, beamlets: Beamlets, progress: Progress
    ) -> Beamlets:
        """Steps of Σ numerator / q + Σ price × q, which has the full model's slope at each."""
        model, best, least, multipliers = self._model, beamlets, np.inf, None
        cost = beamlets.mean(model.dose.cost_msv).astype(float)
        for step in range(_PRICED_STEPS + 1):
            progress("", 1)
            score = problem.loss.score(beamlets.information)
            parts, fluence, excess = (
                score.slope * beamlets.information,
                beamlets.fluence,
                beamlets.excess,
            )
            assert excess
            merit = problem.merit(model, beamlets, score.loss)
            if problem.max_loss:  # scaling will meet the level, so it is the dose then that counts
                factor = dose_factor(score.loss, beamlets.electronic_share(parts), problem.max_loss)
                merit = factor * model.dose.spent_msv(beamlets)
            if merit < least or (problem.max_loss and merit < 1.002 * least):
                best, least = beamlets, merit
            if step == _PRICED_STEPS:
                break
            allowed = feasible
            if problem.max_loss:
                allowed = feasible.with_limit(
                    LinearLimit(NOISE, cost, max(merit, 1.0001 * np.vdot(cost, feasible.lower)))
                )
            prices = beamlets.response.noise.scatter_prices(excess, parts) / np.maximum(
                fluence, 1e-30
            )
            numerators = parts * (2 - 1 / excess.factor) * fluence
            fluence, multipliers = allowed.minimise_reciprocals(
                numerators, multipliers, own_price=prices
            )
            beamlets = replace(beamlets, fluence=fluence)
        return best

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

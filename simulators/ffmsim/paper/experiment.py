"""Designs the fluence, scans the scene many times, and measures the error of each recovery."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg

from ffmservice.core.arrays import Array
from ffmservice.core.progress import Progress, part, silent
from ffmservice.design.bare.solver import solve
from ffmservice.design.losses.exact import ExactLoss, picking
from ffmservice.reconstruction.likelihood import maximum_likelihood
from ffmsim.paper.scene import PHOTONS_PER_BIN, PaperProblem

LAMBDAS = (0.0, 1e3)

_GAP = 1e-3


@dataclass(frozen=True, eq=False)
class Trial:
    """One design and its recoveries. Errors are mean squares over the ROI, one for each scan."""

    fluence: Array
    loss_index: float
    """For each ROI pixel, and at λ = 0: λ shapes the design, but the recovery knows no prior."""
    errors: Array
    errors_without_bound: Array
    """Of the same scans, with pixels free to go negative, as the loss index assumes."""
    typical_image: Array
    """The recovery with the median error."""
    converged: bool


@dataclass(frozen=True, eq=False)
class Outcome:
    scene: PaperProblem
    uniform: Trial
    optimised: dict[float, Trial]
    """By λ."""

    def summary(self) -> dict[str, Any]:
        named = {f"optimised, lambda {lam:g}": trial for lam, trial in self.optimised.items()}
        return {
            "bins": len(self.uniform.fluence),
            "recoveries": len(self.uniform.errors),
            "designs": {
                name: {
                    "effective_dose": float(self.scene.dose_per_photon @ trial.fluence),
                    "loss_index": trial.loss_index,
                    "mean_error": float(trial.errors.mean()),
                    "standard_error": float(trial.errors.std(ddof=1) / len(trial.errors) ** 0.5),
                    "mean_error_without_bound": float(trial.errors_without_bound.mean()),
                    "predicted_gain": self.uniform.loss_index / trial.loss_index,
                    "measured_gain": float(self.uniform.errors.mean() / trial.errors.mean()),
                    "converged": trial.converged,
                }
                for name, trial in {"uniform": self.uniform, **named}.items()
            },
        }


def run_experiment(
    scene: PaperProblem, recoveries: int = 100, seed: int = 0, progress: Progress = silent
) -> Outcome:
    designs = [np.full(len(scene.dose_per_photon), PHOTONS_PER_BIN)]
    designs += [solve(scene.problem(lam), gap=_GAP).q for lam in LAMBDAS]
    random, share = np.random.default_rng(seed), 1 / len(designs)
    uniform, *optimised = (
        _trial(scene, fluence, recoveries, random, part(progress, at * share, (at + 1) * share))
        for at, fluence in enumerate(designs)
    )
    return Outcome(scene, uniform, dict(zip(LAMBDAS, optimised, strict=True)))


def _trial(
    scene: PaperProblem,
    fluence: Array,
    recoveries: int,
    random: np.random.Generator,
    progress: Progress,
) -> Trial:
    projection, roi = scene.projection, np.flatnonzero(scene.roi)
    expected = fluence * np.exp(-scene.line_integrals)
    counts = random.poisson(expected[:, None], (len(expected), recoveries))
    start = _least_squares(projection, counts, fluence)
    bounded, free = (
        maximum_likelihood(projection, counts, fluence, lower=lower, start=start, progress=report)
        for lower, report in ((0.0, part(progress, 0, 0.5)), (-np.inf, part(progress, 0.5, 1)))
    )
    truth = scene.attenuation.reshape(-1, 1)
    errors, free_errors = (np.square(e.image - truth)[roi].mean(axis=0) for e in (bounded, free))
    loss = ExactLoss(projection, picking(roi, len(truth))).score(expected).loss
    typical = bounded.image[:, np.argsort(errors)[recoveries // 2]].reshape(scene.roi.shape)
    converged = bounded.converged and free.converged
    return Trial(fluence, loss / len(roi), errors, free_errors, typical, converged)


def _least_squares(projection: Any, counts: Array, fluence: Array) -> Array:
    """A start near the answer, from the counts' logarithms, which saves most of the steps."""
    weighted = projection.T * np.maximum(counts.mean(axis=1), 0.5)
    integrals = np.log(fluence[:, None] / (counts + 0.5))
    return linalg.solve((weighted @ projection).toarray(), weighted @ integrals, assume_a="pos")

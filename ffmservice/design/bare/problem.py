"""The bare design problem, as a user states it. See docs/solving.md."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from ffmservice.core.arrays import Array
from ffmservice.design.bare import checks
from ffmservice.design.bins.feasible import FeasibleSet, LinearLimit, clash
from ffmservice.design.losses.exact import ExactLoss, picking, weighting


@dataclass(frozen=True, eq=False)
class Problem:
    """Minimise Tr(B [Aᵀ diag(q ρ) A + λI]⁻¹ Bᵀ) over the fluence q.

    The fields are also the keys of a problem file. A matrix is dense, sparse or a LinearOperator.
    What is given for each bin or each unknown may also be one number for all.
    """

    A: Any
    """[bins, unknowns]: the projection."""
    rho: ArrayLike
    """Each bin's transmission."""
    c: ArrayLike
    """The effective dose of one photon in each bin."""
    _: KW_ONLY

    roi: ArrayLike | None = None
    """The unknowns that B picks, as indices or a mask. Give this, `rois`, `weights` or `B`."""
    rois: Sequence[ArrayLike] | Array | None = None
    """Several ROIs. `roi_weights` multiplies each one's mean variance, or its peak variance."""
    roi_weights: ArrayLike | None = None
    weights: ArrayLike | None = None
    """diag(BᵀB)"""
    B: Any = None

    lam: ArrayLike = 0.0
    """λ, for each unknown."""
    support: ArrayLike | None = None
    """Indices or a mask. The image is known to be empty elsewhere."""
    known: ArrayLike | None = None
    """Indices or a mask of voxels whose values are known."""
    uncertainty: ArrayLike | None = None
    """Each unknown's prior standard deviation σ, which adds 1/σ² to λ."""

    budget: float | None = None
    """The most effective dose, cᵀq."""
    lower: ArrayLike = 0.0
    upper: ArrayLike = np.inf
    min_counts: ArrayLike | None = None
    """For each bin, on the detected counts q ρ."""
    max_counts: ArrayLike | None = None
    max_total_fluence: float | None = None
    organ_dose: Any = None
    """[organs, bins]: the mean dose that one photon gives each organ."""
    max_organ_dose: ArrayLike | None = None
    organ_names: Sequence[str] | None = None
    voxel_dose: Any = None
    """[voxels, bins]: the dose that one photon gives each voxel that is to be spared."""
    max_voxel_dose: ArrayLike | None = None

    max_loss: float | None = None
    """The noise level of the goal least-dose."""
    reference_q: ArrayLike | None = None
    """Or a fluence whose loss is that level."""


class CheckedProblem:
    """A problem whose every field has been checked, in the engines' terms."""

    def __init__(self, problem: Problem, for_peak: bool) -> None:
        self._for_peak = for_peak
        projection = checks.matrix("A", problem.A)
        self._bins, self._unknowns = projection.shape
        self.rho, self.c = self._per_bin("rho", problem.rho), self._per_bin("c", problem.c)
        self.loss = ExactLoss(projection, self._target(problem), self._precision(problem))
        self.feasible = FeasibleSet(*self._bounds(problem), self._limits(problem))
        self.max_loss = self.reference_q = None
        if problem.max_loss is not None:
            self.max_loss = checks.number("max_loss", problem.max_loss)
        if problem.reference_q is not None:
            self.reference_q = self._per_bin("reference_q", problem.reference_q)
        self.feasible.check()

    def _per_bin(self, name: str, value: ArrayLike, infinite: bool = False) -> Array:
        return checks.numbers(name, value, self._bins, "bin", infinite)

    def _per_unknown(self, name: str, value: ArrayLike, infinite: bool = False) -> Array:
        return checks.numbers(name, value, self._unknowns, "unknown", infinite)

    def _target(self, problem: Problem) -> Any:
        given = [
            key for key in ("roi", "rois", "weights", "B") if getattr(problem, key) is not None
        ]
        if len(given) != 1:
            found = f", not {' and '.join(given)}" if given else ""
            raise checks.invalid(f"Give one of roi, rois, weights and B{found}.")
        if problem.roi_weights is not None and problem.rois is None:
            raise checks.invalid("roi_weights belongs to rois. Give rois, or leave it out.")
        if problem.roi is not None:
            target = picking(checks.indices("roi", problem.roi, self._unknowns), self._unknowns)
        elif problem.rois is not None:
            target = weighting(self._mixed(problem.rois, problem.roi_weights))
        elif problem.weights is not None:
            target = weighting(self._per_unknown("weights", problem.weights))
        else:
            target = checks.matrix("B", problem.B, self._unknowns, "unknown")
        if not target.nnz:
            raise checks.invalid(f"{given[0]} selects nothing. Give it at least one unknown.")
        return target

    def _mixed(self, rois: Sequence[ArrayLike] | Array, shares: ArrayLike | None) -> Array:
        if not np.iterable(rois) or not all(map(np.iterable, rois)):
            raise checks.invalid("rois must hold one mask or list of indices for each ROI.")
        weights = np.zeros(self._unknowns)
        each = checks.numbers("roi_weights", 1 if shares is None else shares, len(rois), "ROI")
        for number, (roi, share) in enumerate(zip(rois, each, strict=True)):
            members = np.unique(checks.indices(f"rois[{number}]", roi, self._unknowns))
            if not len(members):
                raise checks.invalid(f"rois[{number}] is empty. Leave it out.")
            if self._for_peak:
                weights[members] = np.maximum(weights[members], share)
            else:
                weights[members] += share / len(members)
        return weights

    def _precision(self, problem: Problem) -> Array:
        precision = self._per_unknown("lam", problem.lam)
        if problem.uncertainty is not None:
            with np.errstate(divide="ignore", over="ignore"):
                precision += self._per_unknown("uncertainty", problem.uncertainty, True) ** -2
        if problem.known is not None:
            precision[checks.indices("known", problem.known, self._unknowns)] = np.inf
        if problem.support is not None:
            outside = np.ones(self._unknowns, bool)
            outside[checks.indices("support", problem.support, self._unknowns)] = False
            precision[outside] = np.inf
        return precision

    def _bounds(self, problem: Problem) -> tuple[dict[str, Array], dict[str, Array]]:
        floors = {"lower bound per bin (lower)": self._per_bin("lower", problem.lower)}
        ceilings = {"upper bound per bin (upper)": self._per_bin("upper", problem.upper, True)}
        seen = self.rho > 0
        if problem.min_counts is not None:
            name = "floor on detected counts (min_counts)"
            counts = self._per_bin("min_counts", problem.min_counts)
            if counts[~seen].any():
                raise clash([name], "no photon passes the bins whose rho is 0")
            floors[name] = np.divide(counts, self.rho, out=np.zeros(self._bins), where=seen)
        if problem.max_counts is not None:
            counts = self._per_bin("max_counts", problem.max_counts, True)
            ceilings["ceiling on detected counts (max_counts)"] = np.divide(
                counts, self.rho, out=np.full(self._bins, np.inf), where=seen
            )
        return floors, ceilings

    def _limits(self, problem: Problem) -> list[LinearLimit]:
        limits = []
        for name, key, coefficients in (
            ("effective dose", "budget", self.c),
            ("total fluence", "max_total_fluence", np.ones(self._bins)),
        ):
            if getattr(problem, key) is not None:
                at_most = checks.number(key, getattr(problem, key), infinite=True)
                limits.append(LinearLimit(f"{name} ({key})", coefficients, at_most))
        if organs := self._doses("organ", problem.organ_dose, problem.max_organ_dose):
            doses, most = organs
            names = [f"organ {row}" for row in range(len(most))]
            if problem.organ_names is not None:
                names = checks.names("organ_names", problem.organ_names, len(most))
            limits += [
                LinearLimit(f"mean dose to {name} (max_organ_dose)", row, at_most)
                for name, row, at_most in zip(names, doses.toarray(), most, strict=True)
            ]
        if voxels := self._doses("voxel", problem.voxel_dose, problem.max_voxel_dose):
            limits.append(LinearLimit("dose per voxel (max_voxel_dose)", *voxels))
        return limits

    def _doses(
        self, part: str, doses: Any, most: ArrayLike | None
    ) -> tuple[sparse.csr_array, Array] | None:
        if doses is None and most is None:
            return None
        if doses is None or most is None:
            raise checks.invalid(f"Give {part}_dose and max_{part}_dose together.")
        matrix = checks.matrix(f"{part}_dose", doses, self._bins, "bin")
        if (matrix.data < 0).any():
            raise checks.invalid(f"{part}_dose has negative entries. Set them to 0.")
        return matrix, checks.numbers(f"max_{part}_dose", most, matrix.shape[0], part, True)

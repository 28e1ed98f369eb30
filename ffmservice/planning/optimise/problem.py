"""What a design must achieve, and what it may not exceed."""

from dataclasses import dataclass, replace

import numpy as np

from ffmservice.core.arrays import Array
from ffmservice.design.losses.loss import Loss
from ffmservice.planning.model.response import Beamlets
from ffmservice.planning.model.scan_model import ScanModel
from ffmservice.planning.options import Limits, PlanOptions

FLOOR = "the floor on detected counts"
CEILING = "the ceiling on detected counts"
LEAST_SHARE = "the least fluence per bin"
MOST_SHARE = "the most fluence per bin"
PHOTONS = "the total fluence"
TUBE_LOAD = "the total mAs"
NOISE = "the noise level"

_NOTICEABLE_SHORTFALL = 1.03


@dataclass(frozen=True, eq=False)
class DoseLimit:
    name: str
    per_photon: Array
    """[energies, views, rows, columns]"""
    at_most: float


@dataclass(frozen=True, eq=False)
class BinBound:
    """A bound on each bin's fluence or, if `detected`, on what reaches the detector."""

    name: str
    photons: Array
    detected: bool
    is_upper: bool

    def usage(self, beamlets: Beamlets) -> float:
        """The worst bin's; above 1 the bound is broken."""
        photons = beamlets.fluence * (beamlets.transmission if self.detected else 1)
        ratios = np.maximum(photons, 1e-30) / self.photons
        return float(ratios.max() if self.is_upper else 1 / ratios.min())


@dataclass(frozen=True, eq=False)
class DesignProblem:
    """The least loss at `budget_msv`; or, with `max_loss`, the least dose."""

    loss: Loss
    rounds: int
    """How often the loss may be scored and bounded anew. One is exact for stock weights."""
    budget_msv: float | None
    max_loss: float | None
    bin_bounds: tuple[BinBound, ...]
    dose_limits: tuple[DoseLimit, ...] = ()
    total_photons: float | None = None
    total_mas: float | None = None

    def all_dose_limits(self, model: ScanModel) -> tuple[DoseLimit, ...]:
        if self.budget_msv is None:
            return self.dose_limits
        name = f"the dose of {self.budget_msv:.3g} mSv"
        return DoseLimit(name, model.dose.cost_msv, self.budget_msv), *self.dose_limits

    def usage(self, model: ScanModel, beamlets: Beamlets, total_mas: float) -> dict[str, float]:
        """The share of each upper limit that a scan takes."""
        usage = {bound.name: bound.usage(beamlets) for bound in self.bin_bounds if bound.is_upper}
        for limit in self.all_dose_limits(model):
            share = beamlets.total(limit.per_photon) / limit.at_most
            usage[limit.name] = max(share, usage.get(limit.name, 0.0))
        if self.total_photons:
            usage[PHOTONS] = float(beamlets.fluence.sum()) / self.total_photons
        if self.total_mas:
            usage[TUBE_LOAD] = total_mas / self.total_mas
        return usage

    def merit(self, model: ScanModel, beamlets: Beamlets, loss: float) -> float:
        """Lower is better, among designs that meet this problem."""
        if self.max_loss is None:
            return loss
        return model.dose.spent_msv(beamlets) * max(1.0, loss / self.max_loss)


def shortfalls(bounds: tuple[BinBound, ...], beamlets: Beamlets) -> dict[str, float]:
    """Each lower bound that a scan misses noticeably, over its worst bin."""
    usage = {bound.name: bound.usage(beamlets) for bound in bounds if not bound.is_upper}
    return {name: ratio for name, ratio in usage.items() if ratio > _NOTICEABLE_SHORTFALL}


def baseline_problem(
    model: ScanModel, loss: Loss, rounds: int, budget_msv: float | None
) -> DesignProblem:
    """What binds the conventional scan too: the dose, the floor, and the anode's heat."""
    floor = Limits(floor_photons_per_mm2=model.options.limits.floor_photons_per_mm2)
    return DesignProblem(
        loss, rounds, budget_msv, None, bin_bounds(model, floor), total_mas=_total_mas(model, None)
    )


def with_limits(problem: DesignProblem, model: ScanModel, limits: Limits) -> DesignProblem:
    """Add the user's limits. Those on single voxels come later, as they are found to bind."""
    return replace(
        problem,
        bin_bounds=bin_bounds(model, limits),
        dose_limits=tuple(
            DoseLimit(f"the mean dose of {mgy:g} mGy in {name!r}", model.dose.organ_mgy(name), mgy)
            for name, mgy in limits.organ_mean_mgy.items()
        ),
        total_photons=limits.total_photons,
        total_mas=_total_mas(model, limits.total_mas),
    )


def _total_mas(model: ScanModel, wanted_mas: float | None) -> float | None:
    """The user's limit or the anode's, whichever is lower; None if neither can be reached."""
    scanner = model.acquisition.scanner
    heat_mas = scanner.highest_total_mas
    most_mas = (
        scanner.highest_current_ma * model.acquisition.frame_count / scanner.protocol.frame_rate_hz
    )
    if model.options.device != "none":
        most_mas = scanner.full_exposure_mas * model.acquisition.frame_count
    return min(wanted_mas, heat_mas) if wanted_mas else heat_mas if heat_mas < most_mas else None


def own_limits(options: PlanOptions) -> Limits:
    """With one exposure, a floor on counts would let the darkest ray set the whole scan's dose.

    The full noise model prices dark rays itself, so then only the user's own floor holds.
    """
    limits, priced = options.limits, options.device == "none" and options.noise_model == "full"
    if priced and limits.floor_photons_per_mm2 is None:
        return limits.changed(floor_photons_per_mm2=0)
    return limits


def bin_bounds(model: ScanModel, limits: Limits) -> tuple[BinBound, ...]:
    floor, bounds = limits.floor_photons_per_mm2, []
    if floor is None:
        floor = model.acquisition.scanner.detector.floor_photons_per_mm2
    if floor:
        given = model.beam.protocol.fluence * model.beam.protocol.transmission
        bounds.append(BinBound(FLOOR, np.minimum(model.beam.counts(floor), given), True, False))
    if ceiling := limits.ceiling_photons_per_mm2:
        bounds.append(BinBound(CEILING, model.beam.counts(ceiling), True, True))
    if (least := limits.min_bin_share) > 0:
        bounds.append(BinBound(LEAST_SHARE, least * model.beam.full_fluence, False, False))
    if (most := limits.max_bin_share) < 1:
        bounds.append(BinBound(MOST_SHARE, most * model.beam.full_fluence, False, True))
    return tuple(bounds)

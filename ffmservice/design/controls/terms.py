"""Noise, dose and counts as functions of a view's exposure and a cell's level.

A *cell* is a group of bins that the device cannot tell apart. Each quantity in a cell is
(exposure × photons that pass)^power × a smooth function of the beam's *hardness*, which runs from
−1 at the device's lowest level to 1 at its highest. Their logarithms are nearly linear in the
logarithm of the exposure and in the level, so the whole problem is nearly convex in those.
"""

import functools
from dataclasses import dataclass

import numpy as np

from ffmservice.core.arrays import Array

_TINY = 1e-37


def hardness_nodes(count: int) -> Array:
    """Where a function of hardness is sampled: Chebyshev's points, ends included."""
    return -np.cos(np.pi * np.arange(count) / (count - 1)) if count > 1 else np.zeros(1)


def log_polynomial(at_nodes: Array) -> Array:
    """[nodes, ...] values to the coefficients of their logarithm, highest power first."""
    to_coefficients = np.linalg.inv(np.vander(hardness_nodes(len(at_nodes))))
    logs = np.log(np.maximum(at_nodes, _TINY))
    return np.tensordot(to_coefficients.astype(logs.dtype), logs, axes=1)


def horner(coefficients: Array, hardness: Array) -> Array:
    value = coefficients[0] + np.zeros_like(hardness, coefficients.dtype)
    for coefficient in coefficients[1:]:
        value *= hardness
        value += coefficient
    return value


@dataclass(frozen=True, eq=False)
class Filtering:
    """What some levels do to the beam, and the slopes of that."""

    log_photons: Array
    log_photons_slope: Array
    hardness: Array
    hardness_slope: Array


@dataclass(frozen=True, eq=False)
class LevelTable:
    """The photons that pass and their hardness, at evenly spaced levels."""

    level_range: tuple[float, float]
    log_photons: Array
    hardness: Array

    def at(self, levels: Array) -> Filtering:
        low, high = self.level_range
        per_level = (len(self.hardness) - 1) / (high - low) if high > low else 0.0
        position = (levels - low) * per_level
        below = np.clip(position.astype(np.intp), 0, len(self.hardness) - 2)
        position -= below
        photons_step, hardness_step = np.diff(self.log_photons), np.diff(self.hardness)
        photons_step, hardness_step = photons_step[below], hardness_step[below]
        return Filtering(
            self.log_photons[below] + position * photons_step,
            photons_step * per_level,
            self.hardness[below] + position * hardness_step,
            hardness_step * per_level,
        )


@dataclass(frozen=True, eq=False)
class Term:
    """A quantity in every cell, over its limit. As a limit, it or its sum must not pass 1."""

    name: str
    coefficients: Array
    """[nodes, views, cells], from `log_polynomial`."""
    power: float = 1.0
    filtered: bool = True
    """False for what the tube emits, which no device changes."""
    coupled: "Coupled | None" = None
    """A further part of the sum."""

    def log_values(self, log_exposure: Array, beam: Filtering) -> Array:
        passed = log_exposure[:, None] + beam.log_photons * self.filtered
        return self.power * passed + horner(self.coefficients, beam.hardness)

    def log_slopes(self, beam: Filtering) -> Array:
        """Of `log_values`, by the level. By the logarithm of the exposure it is `power`."""
        slopes = self.power * self.filtered * beam.log_photons_slope
        if len(self.coefficients) == 1:
            return slopes
        return slopes + horner(self._derivative, beam.hardness) * beam.hardness_slope

    @functools.cached_property
    def _derivative(self) -> Array:
        return self.coefficients[:-1] * np.arange(len(self.coefficients) - 1, 0, -1)[:, None, None]


@dataclass(frozen=True, eq=False)
class Coupled:
    """A term times a factor that the whole view shares: `fixed` + Σ `source` over its cells.

    Scatter is of this kind. It hurts each ray by that ray's own darkness, and all rays send it.
    """

    term: Term
    source: Term
    fixed: Array
    """[views]"""

"""Noise, dose and counts as functions of a view's exposure and a cell's level.

A *cell* is a group of bins that the device cannot tell apart. Each quantity in a cell is
(exposure × photons that pass)^power × a smooth function of the beam's *hardness*, which runs from
−1 at the device's lowest level to 1 at its highest. Their logarithms are nearly linear in the
logarithm of the exposure and in the level, so the whole problem is nearly convex in those.
"""

import functools
from dataclasses import dataclass, replace

import numpy as np

from ffmservice.core.arrays import Array
from ffmservice.design.controls import cells

_TINY = 1e-37

Bend = tuple[float, float]
"""A cell's curvature by a term's logarithm: this times its force, plus that if it has any."""
Curvature = tuple[Array, Array, Array]
"""By the log exposure [views]; by that and a level, and by a level twice [views, cells]."""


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
        found = np.empty((4, np.size(levels)))
        flat = np.ascontiguousarray(levels, float).reshape(-1)
        cells.look_up(self.log_photons, self.hardness, float(low), per_level, flat, found)
        return Filtering(*found.reshape(4, *np.shape(levels)))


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
        return self._evaluated(log_exposure, beam, False)

    def values(self, log_exposure: Array, beam: Filtering) -> Array:
        return self._evaluated(log_exposure, beam, True)

    def pull(
        self, beam: Filtering, forces: Array, factors: Array, bend: Bend, into: Curvature
    ) -> tuple[Array, Array]:
        """The slope of Σ force × `log_values`: by each view's log exposure, and by each level.

        A cell's force is `forces` times its view's factor. Its curvature is added `into`.
        """
        by_exposure, by_level = np.empty(len(forces)), np.empty(forces.shape)
        state = beam.log_photons_slope, beam.hardness, beam.hardness_slope
        cells.add_slopes(
            self._single, self._powers, state, forces, factors, bend, into, by_exposure, by_level
        )
        return by_exposure, by_level

    def thinned(self, views: Array, weights: Array | None) -> "Term":
        """In some views only. In a sum, each stands for its weight in views."""
        coefficients, part = self.coefficients[:, views], self.coupled
        if weights is not None:
            coefficients[-1] += np.log(weights)[:, None]
        if part:
            own, source = part.term.thinned(views, weights), part.source.thinned(views, None)
            part = Coupled(own, source, part.fixed[views])
        return replace(self, coefficients=coefficients, coupled=part)

    def _evaluated(self, log_exposure: Array, beam: Filtering, exponential: bool) -> Array:
        found = np.empty(beam.hardness.shape)
        cells.evaluate(
            self._single,
            self._powers,
            log_exposure,
            beam.log_photons,
            beam.hardness,
            exponential,
            found,
        )
        return found

    @property
    def _powers(self) -> tuple[float, float]:
        """Of the exposure, and of the photons that pass."""
        return float(self.power), float(self.power * self.filtered)

    @functools.cached_property
    def _single(self) -> Array:
        return np.ascontiguousarray(self.coefficients, np.float32)


@dataclass(frozen=True, eq=False)
class Coupled:
    """A term times a factor that the whole view shares: `fixed` + Σ `source` over its cells.

    Scatter is of this kind. It hurts each ray by that ray's own darkness, and all rays send it.
    """

    term: Term
    source: Term
    fixed: Array
    """[views]"""

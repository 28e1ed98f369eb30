"""Two plates of fine slits, one behind the other, whose Moiré pattern shapes the beam.

Both plates are curved about the focal spot and turn on it, and lengths are along the front one.
Where the slits line up the beam passes, and where they are half a pitch apart it does not. The
back plate's pitch varies, so that this phase changes from the plates' middle outwards. Shifting
one plate adds to the phase everywhere, which widens or narrows the open part; shifting both
moves it.
"""

import functools
import math
from typing import Annotated, Self

import numpy as np
from pydantic import Field, PositiveFloat, model_validator

from ffmservice.core.arrays import Array
from ffmservice.devices.base import Beam, Device, DeviceSettings
from ffmservice.devices.motion import Axis
from ffmservice.devices.paths import cheapest_path
from ffmservice.devices.target import Target

_TABLE_POSITIONS = 768
_TABLE_PHASES = 128
_SEARCH_PHASES = 24
_SEARCH_CENTERS = 41

_OpenShare = Annotated[float, Field(gt=0, le=1)]
_Step = Annotated[float, Field(ge=1e-5)]


class ApertureSettings(DeviceSettings):
    """All values are assumed."""

    source_distance_mm: PositiveFloat = 340.0
    plate_gap_mm: Annotated[float, Field(ge=0, le=100)] = 10.0
    pitch_mm: Annotated[float, Field(ge=0.05, le=5)] = 0.75
    bar_leakage: Annotated[float, Field(ge=1e-6, lt=1)] = 0.001

    pattern_at_mm: tuple[float, ...] = Field((0, 30, 60, 100, 150, 250), min_length=2)
    """Distances from the plates' middle, at the isocentre; mirrored unless one is negative."""
    front_open: tuple[_OpenShare, ...] = (0.75, 0.6, 0.5, 0.3, 0.2, 0.25)
    back_open: tuple[_OpenShare, ...] = (0.8, 0.6, 0.55, 0.73, 0.83, 0.78)
    """The slits' width over the pitch, at each of those distances."""
    phase_cycles: tuple[float, ...] = (0.0, 0.03, 0.29, 0.37, 0.41, 0.52)
    """How far the back plate's slits lie from the front plate's there, at no relative shift."""

    relative_travel_mm: Annotated[float, Field(gt=0, le=10)] = 1.0
    relative_step_mm: _Step = 0.001
    relative_speed_mm_per_s: PositiveFloat = 20.0
    relative_acceleration_mm_per_s2: PositiveFloat = 5000.0
    common_travel_mm: Annotated[float, Field(gt=0, le=500)] = 120.0
    common_step_mm: _Step = 0.01
    common_speed_mm_per_s: PositiveFloat = 500.0
    common_acceleration_mm_per_s2: PositiveFloat = 20000.0

    @model_validator(mode="after")
    def _check_pattern(self) -> Self:
        columns = self.front_open, self.back_open, self.phase_cycles
        if any(len(column) != len(self.pattern_at_mm) for column in columns):
            raise ValueError(
                "front_open, back_open and phase_cycles need a value for each of pattern_at_mm"
            )
        if np.any(np.diff(self.pattern_at_mm) <= 0):
            raise ValueError("pattern_at_mm must rise")
        return self


class Aperture(Device[ApertureSettings]):
    """A level is minus the logarithm of the share of photons that pass, at any energy."""

    name = "aperture"
    summary = "Two slit plates whose Moiré profile has a width and a centre; spectrally neutral"
    settings_type = ApertureSettings

    @property
    def axes(self) -> tuple[Axis, ...]:
        s = self.settings
        relative = s.relative_speed_mm_per_s, s.relative_acceleration_mm_per_s2
        common = s.common_speed_mm_per_s, s.common_acceleration_mm_per_s2
        return (
            _centered_axis("relative_shift", s.relative_travel_mm, s.relative_step_mm, *relative),
            _centered_axis("common_shift", s.common_travel_mm, s.common_step_mm, *common),
        )

    @property
    def level_range(self) -> tuple[float, float]:
        shares = np.diff(self._running_sums, axis=1)
        return -math.log(shares.max()), -math.log(shares.min())

    def levels(self, controls_mm: Array, beam: Beam) -> Array:
        positions_mm, sums = self._positions_mm, self._running_sums
        edges_mm = beam.fan_edges_rad * self.settings.source_distance_mm - controls_mm[:, 1:]
        at = (edges_mm - positions_mm[0]) / (positions_mm[1] - positions_mm[0])
        cell = np.clip(at.astype(int), 0, _TABLE_POSITIONS - 1)
        phase = controls_mm[:, :1] / self.settings.pitch_mm * _TABLE_PHASES
        first = np.floor(phase).astype(int)
        passed = np.zeros_like(at)
        for row, weight in ((first, first + 1 - phase), (first + 1, phase - first)):
            low, high = sums[row % _TABLE_PHASES, cell], sums[row % _TABLE_PHASES, cell + 1]
            passed += weight * (low + (at - cell) * (high - low))
        return -np.log(np.diff(passed, axis=1) / np.diff(at, axis=1))[:, None]

    def transmission(self, levels: Array, energies_kev: Array) -> Array:
        return np.outer(np.exp(-levels), np.ones(len(energies_kev)))

    def starts(self, target: Target, beam: Beam) -> list[Array]:
        """The cheapest path through a grid of both shifts, and the best profile held still."""
        s = self.settings
        phases = min(3, s.relative_travel_mm / s.pitch_mm) * _SEARCH_PHASES
        relative_mm = min(s.relative_travel_mm, 3 * s.pitch_mm) / 2
        grids_mm = [
            np.linspace(-relative_mm, relative_mm, max(5, math.ceil(phases))),
            np.linspace(-s.common_travel_mm / 2, s.common_travel_mm / 2, _SEARCH_CENTERS),
        ]
        states_mm = np.stack(np.meshgrid(*grids_mm, indexing="ij"), axis=-1)
        flat_mm = states_mm.reshape(-1, 2)
        levels = self.levels(flat_mm, beam)
        costs = target.view_costs(np.exp(-levels))
        # The frames between two views get the positions in between, which the costs do not see:
        # a leap to another minimum has to be worth it.
        leaps_mm = np.array([s.pitch_mm, s.source_distance_mm / 4])
        stiffness = costs.min(axis=1).mean() / leaps_mm**2
        on_grid = costs.reshape(len(costs), *states_mm.shape[:2])
        moving = cheapest_path(on_grid, grids_mm, target.fall_mm, target.rise_mm, stiffness)
        return [moving, np.tile(flat_mm[costs.sum(axis=0).argmin()], (len(costs), 1))]

    @functools.cached_property
    def _positions_mm(self) -> Array:
        """Edges of cells on the plates, over all that can come into the beam."""
        s = self.settings
        low_mm, high_mm = np.array(self.scanner.fan_range_rad) * s.source_distance_mm
        reach_mm = s.common_travel_mm / 2
        return np.linspace(low_mm - reach_mm, high_mm + reach_mm, _TABLE_POSITIONS + 1)

    @functools.cached_property
    def _running_sums(self) -> Array:
        """[phases, positions + 1]: transmission summed along the plates, for exact cell means."""
        s = self.settings
        middles_mm = (self._positions_mm[1:] + self._positions_mm[:-1]) / 2
        at_mm = middles_mm * self.scanner.source_axis_mm / s.source_distance_mm
        if s.pattern_at_mm[0] >= 0:
            at_mm = np.abs(at_mm)
        front, back, phase = (
            np.interp(at_mm, s.pattern_at_mm, column)
            for column in (s.front_open, s.back_open, s.phase_cycles)
        )
        # Seen from the two ends of the focal spot, the plates lie differently on each other.
        parallax = s.plate_gap_mm / (s.source_distance_mm + s.plate_gap_mm)
        blur = max(self.scanner.tube.focal_spot_mm * parallax / s.pitch_mm, 1e-3)
        shifts = np.arange(_TABLE_PHASES)[:, None] / _TABLE_PHASES
        passed = s.bar_leakage + (1 - s.bar_leakage) * _overlap(front, back, phase + shifts, blur)
        return np.cumsum(np.pad(passed, ((0, 0), (1, 0))), axis=1)


def _centered_axis(
    name: str, travel_mm: float, step_mm: float, speed: float, acceleration: float
) -> Axis:
    return Axis(name, -travel_mm / 2, travel_mm / 2, step_mm, speed, speed, acceleration)


def _overlap(front: Array, back: Array, phase: Array, blur: float) -> Array:
    """The share of a pitch that both slits leave open, averaged over `blur` cycles of phase."""
    foot, top = (front + back) / 2, np.abs(front - back) / 2

    def area_up_to(offset: Array) -> Array:
        # Against the phase, the overlap with one slit is a trapezoid: a sum of four ramps.
        cycles = np.floor(offset + 0.5)
        area = cycles * front * back
        for neighbor in (-1, 0, 1):
            x = offset - cycles + neighbor
            for corner, sign in ((foot, 1), (top, -1), (-top, -1), (-foot, 1)):
                area = area + sign * np.maximum(x + corner, 0) ** 2 / 2
        return area

    mean = (area_up_to(phase + blur / 2) - area_up_to(phase - blur / 2)) / blur
    return np.clip(mean, 0, 1)

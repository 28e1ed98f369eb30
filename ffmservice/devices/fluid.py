"""A grid of chambers that fill with a heavy solution, across the fan and along the patient."""

from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, NonNegativeFloat, PositiveFloat, model_validator

from ffmservice.core.arrays import Array
from ffmservice.core.errors import InputError
from ffmservice.devices.base import Beam, DeviceSettings, LinearDevice
from ffmservice.devices.cells import step_means
from ffmservice.devices.motion import Axis, move_time_s
from ffmservice.geometry.scanner import Scanner
from ffmservice.physics.materials import Material, material

_MOST_CHAMBERS = 256
_ROW_MM = 30
_MOST_DEFAULT_ROWS = 6


class FluidSettings(DeviceSettings):
    """All values are assumed."""

    variant: Literal["continuous", "binary"] = "continuous"
    """A depth of liquid in each chamber, or a stack of channels that are each full or empty."""
    columns: Annotated[int, Field(ge=2, le=64)] = 16
    rows: Annotated[int, Field(ge=1, le=32)] | None = None
    """By default one for each 30 mm of the beam's length at the isocentre, and at most 6."""
    source_distance_mm: PositiveFloat = 250.0
    max_depth_mm: Annotated[float, Field(gt=0, le=200)] = 24.0
    step_mm: Annotated[float, Field(ge=1e-5)] = 0.01
    """Continuous only: the pump's smallest stroke."""
    channels: Annotated[int, Field(ge=1, le=256)] = 24
    """Binary only: how many channels share the depth."""
    fill_mm_per_s: PositiveFloat = 60.0
    drain_mm_per_s: PositiveFloat = 40.0

    solute: str = "ZnBr2"
    solute_mass_fraction: Annotated[float, Field(gt=0, le=1)] = 0.7
    solution_density_g_cm3: Annotated[float, Field(gt=0, le=25)] = 2.2

    window_material: str = "Polymethyl Methacralate (Lucite, Perspex)"
    window_mm: Annotated[float, Field(ge=0, le=20)] = 0.2
    """Each of the walls that all rays cross: two, and one more between any two channels."""
    septum_material: str = "Ti"
    septum_mm: NonNegativeFloat = 0.05
    """The walls between chambers, which point at the source."""

    @property
    def solution(self) -> Material:
        shares = {"H2O": 1 - self.solute_mass_fraction}
        shares[self.solute] = shares.get(self.solute, 0.0) + self.solute_mass_fraction
        return Material.from_mass_fractions(self.solution_density_g_cm3, shares)

    @model_validator(mode="after")
    def _check_chambers(self) -> Self:
        _ = self.solution, material(self.window_material), material(self.septum_material)
        if self.columns * (self.rows or 1) > _MOST_CHAMBERS:
            raise ValueError(f"columns × rows must be at most {_MOST_CHAMBERS}")
        return self


class Fluid(LinearDevice[FluidSettings]):
    """The chambers share the whole detector evenly. A level is the solution's depth in mm."""

    name = "fluid"
    summary = "Chambers of heavy solution, across the fan and along the patient"
    settings_type = FluidSettings

    def __init__(self, settings: FluidSettings, scanner: Scanner) -> None:
        super().__init__(settings, scanner)
        fitting = max(1, round(scanner.beam_length_mm / _ROW_MM))
        self._rows = settings.rows or min(
            fitting, _MOST_DEFAULT_ROWS, _MOST_CHAMBERS // settings.columns
        )
        half_cone = scanner.beam_length_mm / scanner.source_axis_mm / 2
        self._cone_edges = np.linspace(-half_cone, half_cone, self._rows + 1)
        self._fan_edges_rad = np.linspace(*scanner.fan_range_rad, settings.columns + 1)
        self._liquid_share = 1.0
        for edges in (self._fan_edges_rad, self._cone_edges):
            pitch_mm = (edges[1] - edges[0]) * settings.source_distance_mm
            septa_share = settings.septum_mm / pitch_mm * (len(edges) - 2) / (len(edges) - 1)
            if septa_share > 0.5:
                raise InputError(
                    "SETTINGS_INVALID",
                    f"fluid settings: on {scanner.name} the chambers are {pitch_mm:.2g} mm apart, "
                    "and septa would fill most of that. Use thinner septa or fewer chambers.",
                )
            self._liquid_share *= 1 - septa_share

    @property
    def axes(self) -> tuple[Axis, ...]:
        s = self.settings
        step_mm, rates = s.step_mm, [s.fill_mm_per_s, s.drain_mm_per_s]
        if s.variant == "binary":
            # Each channel has its own valve. If one can switch between two frames, so can all;
            # if not, they take turns, so that no more than one is part full under the beam.
            step_mm, time_s = s.max_depth_mm / s.channels, move_time_s(self.scanner.protocol)
            rates = [rate * s.channels if rate * time_s >= step_mm else rate for rate in rates]
        return tuple(
            Axis(f"chamber_{row}_{column}", *self.level_range, step_mm, *rates)
            for row in range(self._rows)
            for column in range(s.columns)
        )

    @property
    def level_range(self) -> tuple[float, float]:
        return 0.0, self.settings.max_depth_mm

    def basis(self, beam: Beam) -> Array:
        along, across = self._shares(beam)
        return np.einsum("ri,cj->rcij", along, across).reshape(len(along), len(across), -1)

    def levels(self, controls_mm: Array, beam: Beam) -> Array:
        along, across = self._shares(beam)
        return along @ controls_mm.reshape(-1, self._rows, self.settings.columns) @ across.T

    def transmission(self, levels: Array, energies_kev: Array) -> Array:
        s = self.settings
        windows = s.channels + 1 if s.variant == "binary" else 2
        window, septum = (
            np.exp(-thickness_mm * material(name).attenuation_per_mm(energies_kev))
            for name, thickness_mm in (
                (s.window_material, windows * s.window_mm),
                (s.septum_material, s.max_depth_mm),
            )
        )
        liquid = np.exp(-np.outer(levels, s.solution.attenuation_per_mm(energies_kev)))
        return window * (self._liquid_share * liquid + (1 - self._liquid_share) * septum)

    def _shares(self, beam: Beam) -> tuple[Array, Array]:
        along = step_means(self._cone_edges, beam.cone_edges)
        return along, step_means(self._fan_edges_rad, beam.fan_edges_rad)

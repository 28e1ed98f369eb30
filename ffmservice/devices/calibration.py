"""Measured transmission, in place of a device's model."""

from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, PositiveFloat, model_validator

from ffmservice.core.arrays import Array
from ffmservice.core.errors import InputError
from ffmservice.core.settings import Settings, read_mapping
from ffmservice.core.tables import read_table
from ffmservice.core.text import read_text
from ffmservice.physics.spectrum import Spectrum

_MOST_VALUES = 20_000
_SLACK = 1e-6


class Calibration(Settings):
    """The share of photons that pass at each level: by photon energy, or for whole spectra."""

    levels: tuple[float, ...] = Field(min_length=2)
    energies_kev: tuple[PositiveFloat, ...] = ()
    kvp: tuple[PositiveFloat, ...] = ()
    transmission: tuple[tuple[Annotated[float, Field(gt=0, le=1)], ...], ...]
    """A row for each level, with a value for each energy or tube voltage."""

    @model_validator(mode="after")
    def _check_table(self) -> Self:
        columns = self.energies_kev or self.kvp
        if bool(self.energies_kev) == bool(self.kvp):
            raise ValueError("give either photon energies (keV) or tube voltages (kVp)")
        if len(self.energies_kev) == 1:
            raise ValueError("a calibration by photon energy needs at least two energies")
        if len(self.levels) * len(columns) > _MOST_VALUES:
            raise ValueError(f"a calibration holds at most {_MOST_VALUES} values")
        if [len(row) for row in self.transmission] != [len(columns)] * len(self.levels):
            raise ValueError(f"transmission needs {len(self.levels)} rows of {len(columns)} values")
        if np.any(np.diff(self.levels) <= 0) or np.any(np.diff(columns) <= 0):
            raise ValueError("levels, energies and voltages must rise")
        for row, _ in np.argwhere(np.diff(self.transmission, axis=0) >= 0):
            low, high = self.levels[row : row + 2]
            raise ValueError(f"level {high:g} must transmit less than level {low:g}")
        return self

    def check_covers(self, level_range: tuple[float, float], kvp: float) -> None:
        """Refuse to extrapolate to levels or a tube voltage that were not measured."""
        needs = [("levels", self.levels, level_range)]
        if self.kvp:
            needs.append(("kVp", self.kvp, (kvp, kvp)))
        else:
            needs.append(("keV", self.energies_kev, (0.4 * kvp, 0.8 * kvp)))
        for what, measured, (low, high) in needs:
            if low < measured[0] - _SLACK or high > measured[-1] + _SLACK:
                raise InputError(
                    "CALIBRATION_INCOMPLETE",
                    f"The calibration covers {what} {measured[0]:g} to {measured[-1]:g}, but this "
                    f"scan needs {low:g} to {high:g}. Add the missing measurements.",
                )

    def corrected(self, modelled: Array, levels: Array, spectrum: Spectrum, kvp: float) -> Array:
        """[levels, energies]: the photons that pass, given those that the model lets pass.

        A table of whole spectra sets their number, and leaves the spectrum's shape to the model.
        """
        logs = np.log(self.transmission)
        by_level = np.stack([np.interp(levels, self.levels, column) for column in logs.T], axis=1)
        if self.kvp:
            measured = np.exp(by_level @ _weights(np.array([kvp]), self.kvp))
            total = np.maximum(modelled.sum(axis=1, keepdims=True), np.finfo(float).tiny)
            return modelled / total * measured * spectrum.photons.sum()
        # Attenuation is close to a straight line in 1/E³, also below the lowest measured energy.
        nodes, wanted = -(np.array(self.energies_kev) ** -3.0), -(spectrum.energies_kev**-3.0)
        weights = _weights(wanted, tuple(nodes))
        below = np.maximum((nodes[0] - wanted) / (nodes[1] - nodes[0]), 0)
        steepening = np.minimum(by_level[:, :1] - by_level[:, 1:2], 0)
        return np.exp(by_level @ weights + steepening * below) * spectrum.photons


def _weights(wanted: Array, nodes: tuple[float, ...]) -> Array:
    """[nodes, wanted]: linear interpolation as a matrix."""
    return np.array([np.interp(wanted, nodes, unit) for unit in np.eye(len(nodes))])


def read_calibration(path: Path) -> Calibration:
    """A table with the columns level, transmission, and either keV or kVp."""
    table = read_table(path, ("level", "transmission"), ("keV", "kVp"))
    given = [name for name in ("keV", "kVp") if name in table.columns]
    if len(given) != 1:
        raise InputError(
            "TABLE_INVALID",
            f"{path.name} needs one column more: keV for single energies or kVp for whole spectra.",
        )
    levels, rows = np.unique(table.numbers("level"), return_inverse=True)
    beams, columns = np.unique(table.numbers(given[0]), return_inverse=True)
    pairs = len(set(zip(rows.tolist(), columns.tolist(), strict=True)))
    if not pairs == len(rows) == len(levels) * len(beams):
        raise InputError(
            "TABLE_INVALID",
            f"{path.name} needs exactly one row for each of its {len(levels)} levels at each of "
            f"its {len(beams)} {given[0]} values.",
        )
    values = table.numbers("transmission")
    for row in np.flatnonzero((values <= 0) | (values > 1)):
        raise InputError(
            "TABLE_INVALID",
            f"{path.name}, line {table.lines[row]}: transmission is {values[row]:g}. "
            "Give a share above 0 and up to 1, not a percentage.",
        )
    grid = np.empty((len(levels), len(beams)))
    grid[rows, columns] = values
    key = "energies_kev" if given == ["keV"] else "kvp"
    fields = {"levels": levels.tolist(), key: beams.tolist(), "transmission": grid.tolist()}
    return Calibration.parse(fields, path.name)


def read_device_settings(path: Path) -> dict[str, Any]:
    """A device's settings file, with the calibration table that it names read in."""
    settings = read_mapping(path)
    if not settings and not read_text(path).strip():
        raise InputError(
            "SETTINGS_INVALID",
            f"{path.name} is empty. Leave the file out to use the device's defaults.",
        )
    if isinstance(table := settings.get("calibration"), str):
        settings["calibration"] = read_calibration(path.parent / table).model_dump(mode="json")
    return settings

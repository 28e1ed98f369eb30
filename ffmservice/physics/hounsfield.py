"""From CT numbers to density and material."""

import functools
import math
from pathlib import Path
from typing import Self

import numpy as np
from pydantic import Field, PositiveFloat, model_validator

from ffmservice.core.arrays import Array
from ffmservice.core.settings import Settings
from ffmservice.core.tables import read_table
from ffmservice.physics.materials import BONE, WATER, Material, material

_FIT_KEV = np.linspace(30, 140, 12)
_MOST_ROWS = 1000


class HounsfieldTable(Settings):
    """Density is interpolated between rows. A material holds from its row up to the next.

    A material is a name, or a mix by mass such as "0.6 Muscle, Skeletal + 0.4 Ca".
    """

    hu: tuple[float, ...] = Field(max_length=_MOST_ROWS)
    density_g_cm3: tuple[PositiveFloat, ...]
    material: tuple[str, ...]

    @model_validator(mode="after")
    def _check_rows(self) -> Self:
        if not 2 <= len(self.hu) == len(self.density_g_cm3) == len(self.material):
            raise ValueError("hu, density_g_cm3 and material need two or more values each")
        if np.any(np.diff(self.hu) <= 0):
            raise ValueError("hu must rise from row to row")
        for text in self.material:
            shares = [share for share, _ in _terms(text)]
            if not (min(shares) >= 0 and 0 < sum(shares) < math.inf):
                raise ValueError(f"the shares in {text!r} must be zero or more, and not all zero")
        return self

    def materials(self) -> list[Material]:
        """Each row's material, at a density of 1 g/cm³."""
        return [_mixture(text) for text in self.material]

    def rows(self, hu: Array) -> Array:
        """The row whose material each voxel has."""
        return np.searchsorted(self.hu[1:], hu, side="right").astype(np.uint16)

    def densities_g_cm3(self, hu: Array) -> Array:
        return np.asarray(np.interp(hu, self.hu, self.density_g_cm3), np.float32)

    def water_and_bone(self, hu: Array) -> Array:
        """[2, ...]: the mm of water and of bone that attenuate like one mm of each voxel."""
        shares = np.array([_basis_shares(row) for row in self.materials()], np.float32)
        return np.asarray(shares.T.take(self.rows(hu), axis=1) * self.densities_g_cm3(hu))


def read_hounsfield_table(path: Path | None = None) -> HounsfieldTable:
    """A clinic's table with the columns hu, density_g_cm3 and material, or else the default."""
    path = path or Path(__file__).parent / "data" / "hounsfield.csv"
    table = read_table(path, ("hu", "density_g_cm3", "material"))
    numbers = {name: table.numbers(name).tolist() for name in ("hu", "density_g_cm3")}
    return HounsfieldTable.parse({**numbers, "material": table.columns["material"]}, path.name)


def _terms(text: str) -> list[tuple[float, str]]:
    """The share and the name of each part of a mix."""
    terms = []
    for term in text.split("+"):
        first, _, rest = term.strip().partition(" ")
        try:
            terms.append((float(first.replace(",", ".")), rest.strip()))
        except ValueError:
            terms.append((1.0, term.strip()))
    return terms


@functools.lru_cache(maxsize=_MOST_ROWS)
def _mixture(text: str) -> Material:
    elements: dict[int, float] = {}
    for share, name in _terms(text):
        for number, fraction in material(name).composition:
            elements[number] = elements.get(number, 0.0) + share * fraction
    total = sum(elements.values())
    return Material(1.0, tuple((number, mass / total) for number, mass in sorted(elements.items())))


@functools.cache
def _basis_shares(tissue: Material) -> Array:
    basis = np.stack([WATER.attenuation_per_mm(_FIT_KEV), BONE.attenuation_per_mm(_FIT_KEV)], 1)
    relative = basis / tissue.attenuation_per_mm(_FIT_KEV)[:, None]
    return np.linalg.lstsq(relative, np.ones(len(_FIT_KEV)))[0]

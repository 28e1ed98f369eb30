"""Materials and their cross sections, from xraylib."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
import xraylib
from numpy.typing import ArrayLike

from ffmservice.core.arrays import Array
from ffmservice.core.errors import InputError, suggestion


@dataclass(frozen=True)
class Material:
    """A density, and a composition as pairs of atomic number and mass fraction."""

    density_g_cm3: float
    composition: tuple[tuple[int, float], ...]

    @classmethod
    def from_mass_fractions(cls, density_g_cm3: float, shares: Mapping[str, float]) -> "Material":
        """From element symbols or formulas and their shares by mass, which are scaled to sum 1."""
        total = sum(shares.values())
        elements: dict[int, float] = {}
        for formula, share in shares.items():
            try:
                parsed = xraylib.CompoundParser(formula)
            except ValueError as error:
                raise InputError(
                    "UNKNOWN_MATERIAL", f"{formula!r} is neither an element nor a formula."
                ) from error
            for number, fraction in zip(parsed["Elements"], parsed["massFractions"], strict=True):
                elements[number] = elements.get(number, 0.0) + fraction * share / total
        return cls(density_g_cm3, tuple(sorted(elements.items())))

    def attenuation_per_mm(self, energies_kev: ArrayLike) -> Array:
        """The narrow-beam attenuation coefficient, with coherent scatter."""
        return self.coefficient_per_mm(xraylib.CS_Total, energies_kev)

    def coefficient_per_mm(
        self, cross_section: Callable[[int, float], float], energies_kev: ArrayLike
    ) -> Array:
        """Any of xraylib's cross sections in cm²/g, summed over the elements."""
        energies = np.asarray(energies_kev, float)
        per_gram = [
            sum(share * cross_section(number, energy) for number, share in self.composition)
            for energy in energies.ravel().tolist()
        ]
        return np.reshape(per_gram, energies.shape) * self.density_g_cm3 / 10


@functools.cache
def material(name: str) -> Material:
    """An element or a compound, from xraylib's tables.

    Args:
        name: An element's symbol, or a compound's NIST name, such as "Water, Liquid".

    Returns:
        Its density and its composition.

    Raises:
        InputError: The name is neither (UNKNOWN_MATERIAL).
    """
    compounds = {known.casefold(): known for known in xraylib.GetCompoundDataNISTList()}
    if name.casefold() in compounds:
        data = xraylib.GetCompoundDataNISTByName(compounds[name.casefold()])
        composition = tuple(zip(data["Elements"], data["massFractions"], strict=True))
        return Material(data["density"], composition)
    try:
        number = xraylib.SymbolToAtomicNumber(name.capitalize())
        return Material(xraylib.ElementDensity(number), ((number, 1.0),))
    except ValueError as error:
        raise InputError(
            "UNKNOWN_MATERIAL",
            f"Unknown material {name!r}.{suggestion(name, compounds.values())} "
            "Use an element's symbol, such as Fe, or a NIST compound name.",
        ) from error


WATER = material("Water, Liquid")
BONE = material("Bone, Cortical (ICRP)")

REFERENCE_KEV = 70.0
"""The energy at which CT numbers are defined and image error is measured."""
WATER_PER_MM = float(WATER.attenuation_per_mm(REFERENCE_KEV))
HU_PER_ATTENUATION = 1000 / WATER_PER_MM

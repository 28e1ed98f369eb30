"""The contrasts that a scan can be planned for."""

from typing import Literal

from numpy.typing import ArrayLike

from ffmservice.core.arrays import Array
from ffmservice.physics.materials import BONE, REFERENCE_KEV, WATER, material

ContrastTask = Literal["soft-tissue", "bone", "iodine"]


def contrast_per_mm(task: ContrastTask, energies_kev: ArrayLike) -> Array:
    """What a detail adds to the attenuation of water: more water, bone in its place, or iodine."""
    if task == "iodine":
        return material("I").attenuation_per_mm(energies_kev)
    water = WATER.attenuation_per_mm(energies_kev)
    return BONE.attenuation_per_mm(energies_kev) - water if task == "bone" else water


def relative_contrast(task: ContrastTask, energies_kev: ArrayLike) -> Array:
    """The contrast at each energy, over that at the reference energy."""
    return contrast_per_mm(task, energies_kev) / contrast_per_mm(task, REFERENCE_KEV)

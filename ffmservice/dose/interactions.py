"""What a photon does in a material: cross sections, scattering angles and fluorescence."""

import functools
from collections.abc import Callable

import numpy as np
import xraylib

from ffmservice.core.arrays import Array
from ffmservice.physics.materials import Material

ELECTRON_KEV = 510.99895
JOULES_PER_KEV = 1.602176634e-16
QUANTILES = 256

_KEV_ANGSTROM = 12.39842
_MOMENTA = np.geomspace(1.01e-3, 50, 300)
"""sin(θ/2) over the wavelength, in 1/Å."""
_HALF_SINES = np.linspace(0, 1, 400) ** 2
"""sin(θ/2), closest together where Rayleigh scatter peaks."""
_COSINES = 1 - 2 * _HALF_SINES**2
_LOWEST_FLUORESCENT_NUMBER = 22  # the K lines of lighter elements travel well under 0.1 mm


def cross_sections_per_mm(material: Material, energies_kev: Array) -> Array:
    """[3, energies]: the photoelectric, Compton and Rayleigh attenuation coefficients."""
    energies = tuple(energies_kev.tolist())
    per_gram = sum(
        share * _element_cross_sections(number, energies) for number, share in material.composition
    )
    return np.asarray(per_gram * material.density_g_cm3 / 10)


def absorption_per_mm(material: Material, energies_kev: Array) -> Array:
    """The share of a beam's energy that its first collisions leave behind, per mm."""
    photoelectric, compton, _ = cross_sections_per_mm(material, energies_kev)
    density = _angle_densities(material, energies_kev)[0]
    kept = np.trapezoid(density * _kept_share(energies_kev), _HALF_SINES)
    return np.asarray(photoelectric + compton * (1 - kept / np.trapezoid(density, _HALF_SINES)))


def half_angle_quantiles(material: Material, energies_kev: Array) -> Array:
    """[2, energies, QUANTILES + 1]: the quantiles of sin(θ/2) in Compton and Rayleigh scatter."""
    density = _angle_densities(material, energies_kev)
    steps = (density[..., 1:] + density[..., :-1]) * np.diff(_HALF_SINES)
    cumulative = np.pad(steps.cumsum(axis=-1), ((0, 0), (0, 0), (1, 0)))
    levels = np.linspace(0, 1, QUANTILES + 1)
    return np.array(
        [[np.interp(levels * row[-1], row, _HALF_SINES) for row in kind] for kind in cumulative]
    )


def chances_per_sr(material: Material, energies_kev: Array) -> Array:
    """[2, energies, angles]: where a Compton and a Rayleigh photon go, per steradian.

    The angles are evenly spaced in the square root of sin(θ/2), from 0 to 1.
    """
    per_sr = _differential(material, energies_kev)
    whole = 8 * np.pi * np.asarray(np.trapezoid(per_sr * _HALF_SINES, _HALF_SINES))
    return np.asarray(per_sr / whole[..., None])[..., ::3]


def fluorescence(material: Material, energies_kev: Array) -> list[tuple[float, Array]]:
    """Each K line's energy, and its chance per photoelectric absorption at each of the energies."""
    heavy = [pair for pair in material.composition if pair[0] >= _LOWEST_FLUORESCENT_NUMBER]
    energies = tuple(energies_kev.tolist())
    total = cross_sections_per_mm(material, energies_kev)[0] * 10 / material.density_g_cm3
    lines = []
    for number, share in heavy:
        above_edge = energies_kev > xraylib.EdgeEnergy(number, xraylib.K_SHELL)
        in_shell = 1 - 1 / xraylib.JumpFactor(number, xraylib.K_SHELL)
        vacancy = above_edge * in_shell * share * _element_cross_sections(number, energies)[0]
        emitted = vacancy / total * xraylib.FluorYield(number, xraylib.K_SHELL)
        for line in (xraylib.KA_LINE, xraylib.KB_LINE):
            lines.append(
                (xraylib.LineEnergy(number, line), emitted * xraylib.RadRate(number, line))
            )
    return lines


def _kept_share(energies_kev: Array) -> Array:
    """[energies, angles]: the share of its energy that a Compton photon keeps."""
    return 1 / (1 + energies_kev[:, None] / ELECTRON_KEV * (1 - _COSINES))


def _angle_densities(material: Material, energies_kev: Array) -> Array:
    """[2, energies, angles], per unit of sin(θ/2) and not normalised."""
    return np.asarray(_differential(material, energies_kev) * _HALF_SINES)


def _differential(material: Material, energies_kev: Array) -> Array:
    """[2, energies, angles], per steradian and not normalised.

    Klein–Nishina times the incoherent scattering function, and Thomson times the squared form
    factor, for independent atoms.
    """
    momenta = energies_kev[:, None] / _KEV_ANGSTROM * _HALF_SINES

    def summed(function: Callable[[int, float], float], power: int) -> Array:
        per_gram = sum(
            share / xraylib.AtomicWeight(number) * _over_momenta(function, number) ** power
            for number, share in material.composition
        )
        return np.interp(momenta, _MOMENTA, per_gram)

    kept = _kept_share(energies_kev)
    compton = kept**2 * (kept + 1 / kept - 1 + _COSINES**2) * summed(xraylib.SF_Compt, 1)
    rayleigh = (1 + _COSINES**2) * summed(xraylib.FF_Rayl, 2)
    return np.stack([compton, rayleigh])


@functools.cache
def _over_momenta(function: Callable[[int, float], float], number: int) -> Array:
    return np.array([function(number, momentum) for momentum in _MOMENTA.tolist()])


@functools.lru_cache(maxsize=512)
def _element_cross_sections(number: int, energies_kev: tuple[float, ...]) -> Array:
    kinds = xraylib.CS_Photo, xraylib.CS_Compt, xraylib.CS_Rayl
    return np.array([[kind(number, energy) for energy in energies_kev] for kind in kinds])

"""The few energies that stand for every spectrum.

`node_shares` splits a spectrum linearly onto the nodes. Dose is curved in energy, so true values
at the nodes would overstate skin dose by several per cent. Each node's coefficients are instead
adjusted until generic spectra, split in that way, give the dose that their own energies give.
"""

import functools
from dataclasses import dataclass

import numpy as np

from ffmservice.core.arrays import Array
from ffmservice.dose.footprints import NODES
from ffmservice.dose.interactions import absorption_per_mm, cross_sections_per_mm
from ffmservice.physics.materials import BONE, WATER, material
from ffmservice.physics.spectrum import node_shares

_LOWEST_NODE_KEV = 20.0
_FILTERS_MM = (("Al", 3.5), ("Al", 8.0), ("Al", 25.0), ("Fe", 2.0), ("Fe", 6.0))
_PATHS_MM = np.array([(water, bone) for water in (2, 15, 45, 100, 200) for bone in (0, 3, 12)])
_IMPORTANCE = np.outer((1, 0.4), 1 / (1 + _PATHS_MM @ (0.01, 0.1)))
"""[water or bone, paths]: most dose is in soft tissue near the surface."""
_PULL = 0.2
"""The weight of a relative change in a coefficient, against that of a relative error in dose."""


@dataclass(frozen=True, eq=False)
class EnergyNodes:
    """Coefficients are [2, nodes], for a mm of water and a mm of bone."""

    energies_kev: Array
    attenuation: Array
    absorbed_kev: Array
    """What first collisions leave behind, per photon."""
    scattered_kev: Array
    """What they send on."""


@functools.lru_cache(maxsize=16)
def energy_nodes(max_kev: float) -> EnergyNodes:
    """The nodes for spectra that end at or below `max_kev`."""
    nodes = np.geomspace(min(_LOWEST_NODE_KEV, max_kev / 3), max_kev, NODES)
    fine = np.geomspace(nodes[0] / 2, max_kev, 100)
    spectra = _generic_spectra(fine)
    attenuation, absorbed = _true_coefficients(fine)
    wanted = np.einsum("se,me,pe->smp", spectra, absorbed, np.exp(-_PATHS_MM @ attenuation))
    split = spectra @ node_shares(fine, nodes)

    # Gauss-Newton in the logarithms of the coefficients.
    nominal = _true_coefficients(nodes)
    change = np.zeros_like(nominal)
    for _ in range(6):
        attenuation, absorbed = nominal * np.exp(change)
        terms = np.einsum("sn,mn,pn->smpn", split, absorbed, np.exp(-_PATHS_MM @ attenuation))
        dose = terms.sum(axis=-1)
        terms /= dose[..., None]
        by_attenuation = -np.einsum("smpn,pk,kn->smpkn", terms, _PATHS_MM, attenuation)
        by_absorption = np.einsum("smpn,mk->smpkn", terms, np.eye(2))
        slopes = np.stack([by_attenuation, by_absorption], axis=3).reshape(dose.size, -1)
        slopes *= np.broadcast_to(_IMPORTANCE, dose.shape).reshape(-1, 1)
        errors = (np.log(wanted / dose) * _IMPORTANCE).ravel()
        change += np.linalg.solve(
            slopes.T @ slopes + _PULL**2 * np.eye(change.size),
            slopes.T @ errors - _PULL**2 * change.ravel(),
        ).reshape(change.shape)

    attenuation, absorbed = nominal * np.exp(change)
    sent_per_collision = nodes - nominal[1] / nominal[0]
    return EnergyNodes(nodes, attenuation, absorbed, sent_per_collision * attenuation)


def _true_coefficients(energies_kev: Array) -> Array:
    """[2, 2, energies]: attenuation and keV absorbed, in a mm of water and of bone."""
    return np.array(
        [
            [cross_sections_per_mm(one, energies_kev).sum(axis=0) for one in (WATER, BONE)],
            [absorption_per_mm(one, energies_kev) * energies_kev for one in (WATER, BONE)],
        ]
    )


def _generic_spectra(energies_kev: Array) -> Array:
    """[spectra, energies]: Kramers' law per step in log energy, at several kVp and filters."""
    peaks_kev = energies_kev[-1] * np.linspace(0.55, 1, 5)
    bare = np.maximum(peaks_kev[:, None] - energies_kev, 0)
    passed = [
        np.exp(-thickness_mm * material(name).attenuation_per_mm(energies_kev))
        for name, thickness_mm in _FILTERS_MM
    ]
    return np.concatenate([bare * one for one in passed])

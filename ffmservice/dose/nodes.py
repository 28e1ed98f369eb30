"""The few energies that stand for every spectrum.

`node_shares` splits a spectrum linearly onto the nodes. Dose is curved in energy, so true values
at the nodes would overstate skin dose by several per cent. Each node instead carries the
coefficients of the piecewise-linear curve that fits the true one best over a generic spectrum.
"""

from dataclasses import dataclass

import numpy as np

from ffmservice.core.arrays import Array
from ffmservice.dose.interactions import absorption_per_mm, cross_sections_per_mm
from ffmservice.physics.materials import BONE, WATER, material
from ffmservice.physics.spectrum import node_shares

_NODES = 8
_LOWEST_NODE_KEV = 20.0
_GENERIC_FILTER_MM = 4.0
_FIT_DEPTH_MM = 50.0


@dataclass(frozen=True, eq=False)
class EnergyNodes:
    """Coefficients are [2, nodes], for a mm of water and a mm of bone."""

    energies_kev: Array
    attenuation: Array
    absorbed_kev: Array
    """What first collisions leave behind, per photon."""
    scattered_kev: Array
    """What they send on."""


def energy_nodes(max_kev: float) -> EnergyNodes:
    """The nodes for spectra that end at or below `max_kev`."""
    nodes = np.geomspace(min(_LOWEST_NODE_KEV, max_kev / 3), max_kev, _NODES)
    fine = np.geomspace(nodes[0] / 2, max_kev, 120)
    filtered = np.exp(-_GENERIC_FILTER_MM * material("Al").attenuation_per_mm(fine))
    generic = (1.05 * max_kev - fine) * filtered  # Kramers' law, per step in log energy
    shares = node_shares(fine, nodes)
    fit = np.linalg.solve(shares.T * generic @ shares, shares.T * generic).T

    attenuation = np.array([cross_sections_per_mm(one, fine).sum(axis=0) for one in (WATER, BONE)])
    absorbed = np.array([absorption_per_mm(one, fine) for one in (WATER, BONE)]) * fine
    scattered = attenuation * fine - absorbed
    nominal = np.array([one.attenuation_per_mm(nodes) for one in (WATER, BONE)])

    # Match the dose in water at the surface and at one depth, and its fall behind a little bone.
    at_depth = absorbed[0] * np.exp(-_FIT_DEPTH_MM * attenuation[0])
    fitted_at_depth = np.maximum(at_depth @ fit, 1e-30)
    water = np.log(absorbed[0] @ fit / fitted_at_depth) / _FIT_DEPTH_MM
    bone = (at_depth * attenuation[1]) @ fit / fitted_at_depth
    fitted = np.clip([water, bone], 0.7 * nominal, 1.5 * nominal)
    # A thick body sends on the same share of each collision, however soon the photon collides.
    sent_on = (scattered / attenuation) @ fit * fitted
    return EnergyNodes(nodes, fitted, absorbed @ fit, sent_on)

"""X-ray spectra."""

import contextlib
import functools
import hashlib
import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ffmservice.core.arrays import Array
from ffmservice.core.cache import cache_dir
from ffmservice.core.errors import InputError
from ffmservice.core.tables import read_table
from ffmservice.geometry.scanner import LOWEST_TUBE_KEV, Scanner
from ffmservice.physics.materials import material

_CM2_PER_SR_AT_1_M = 1e4


@dataclass(frozen=True, eq=False)
class Spectrum:
    """Photons in lines at rising energies."""

    energies_kev: Array
    photons: Array


def node_shares(energies_kev: Array, nodes_kev: Array) -> Array:
    """[energies, nodes]: splits each line between its two nearest nodes, keeping its energy."""
    return np.stack(
        [np.interp(energies_kev, nodes_kev, unit) for unit in np.eye(len(nodes_kev))], 1
    )


def read_spectrum(path: Path) -> Spectrum:
    """A table with the columns keV and relative_fluence, scaled to one photon."""
    table = read_table(path, ("keV", "relative_fluence"))
    energies, fluence = table.numbers("keV"), table.numbers("relative_fluence")
    if fluence.min() < 0 or fluence.max() == 0 or energies.min() <= 0:
        raise InputError(
            "SPECTRUM_INVALID",
            f"{path.name} needs positive energies, no negative fluence and some photons.",
        )
    order = [index for index in np.argsort(energies) if fluence[index] > 0]
    return Spectrum(energies[order], fluence[order] / fluence.sum())


def tube_spectrum(scanner: Scanner) -> Spectrum:
    """Photons per steradian and mAs after the tube's filters, before any bowtie or modulator."""
    tube = scanner.tube
    energies, photons = _unfiltered(scanner.protocol.kvp, tube.anode_angle_deg)
    # Sorted, for rounding depends on the order, and a scanner read from protobuf has none.
    for name, thickness_mm in sorted(tube.filters_mm.items()):
        photons = photons * np.exp(-thickness_mm * material(name).attenuation_per_mm(energies))
    if tube.spectrum_kev:
        order = np.argsort(tube.spectrum_kev)
        energies, shape = np.array(tube.spectrum_kev)[order], np.array(tube.spectrum_fluence)[order]
        photons = shape * photons.sum() / shape.sum()
    keep = energies >= LOWEST_TUBE_KEV
    return Spectrum(energies[keep], photons[keep] * tube.output_scale)


@functools.cache
def _unfiltered(kvp: float, anode_angle_deg: float) -> tuple[Array, Array]:
    key = hashlib.sha256(repr((float(kvp), float(anode_angle_deg))).encode()).hexdigest()[:16]
    path = cache_dir() / f"spectrum-1-{key}.npy"
    try:
        energies, photons = np.load(path)
    except (OSError, ValueError, EOFError):
        import spekpy  # takes seconds, hence the cache

        energies, per_cm2 = spekpy.Spek(kvp=kvp, th=anode_angle_deg, dk=1).get_spectrum(diff=False)
        photons = per_cm2 * _CM2_PER_SR_AT_1_M
        with contextlib.suppress(OSError):
            staged = path.with_suffix(f".{os.getpid()}.npy")
            np.save(staged, [energies, photons])
            staged.replace(path)
    return energies, photons

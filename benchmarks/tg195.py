"""AAPM TG-195 Case 4: its phantom, and the means of the report's four codes in eV per photon."""

import numpy as np

from ffmservice.core.arrays import Array
from ffmservice.dose.phantom_run import PhantomRun, run_phantom
from ffmservice.physics.spectrum import Spectrum

MONOENERGETIC = Spectrum(np.array([56.4]), np.ones(1))
COLUMNS = ("56.4 keV", 10), ("56.4 keV", 80), ("120 kVp", 10), ("120 kVp", 80)
REFERENCE = {
    "slab 1": (11592.3, 3380.39, 13137.0, 3586.59),
    "slab 2": (2576.72, 3332.64, 2585.47, 3537.84),
    "slab 3": (1766.85, 3176.44, 1706.86, 3378.99),
    "slab 4": (1330.53, 2559.58, 1250.61, 2672.21),
    "centre rod": (12.14, 11.62, 11.38, 10.89),
    "edge rod, 0°": (101.3, 99.67, 116.8, 115.3),
    "edge rod, 30°": (89.97, 88.49, 103.2, 101.7),
    "edge rod, 60°": (56.28, 55.12, 62.57, 61.39),
    "edge rod, 90°": (12.17, 11.77, 12.17, 11.78),
    "edge rod, 120°": (2.180, 2.074, 2.161, 2.056),
    "edge rod, 150°": (0.7510, 0.7171, 0.7804, 0.7438),
    "edge rod, 180°": (0.5216, 0.5000, 0.5596, 0.5309),
    "edge rod, mean of 36 angles": (35.24, 34.59, 39.76, 39.11),
}
PMMA = {"density_g_cm3": 1.19, "mass_fractions": {"H": 8.0541, "C": 59.9846, "O": 31.9613}}
AIR = {
    "density_g_cm3": 0.001205,
    "mass_fractions": {"C": 0.0124, "N": 75.5268, "O": 23.1781, "Ar": 1.2827},
}

_VOXEL_MM = 5.0, 1.0, 1.0
_CENTRE_ROD = 20
"""Rods 1 to 19 are the edge rods at ±0°, ±10°, … 180°; region 0 is the rest of the cylinder."""
_BANDS = 6
"""Along z: the four slabs, the rest of the rods' length, and what lies beyond."""


def simulate(spectrum: Spectrum, beam_mm: float, photons: int) -> dict[str, tuple[float, float]]:
    """Both tests from one run: each row of REFERENCE, and its standard error.

    The rods are of the cylinder's own material, so one source with a rod at every angle is the
    same as one rod with the source at every angle. Rods are scaled to their true volume.
    """
    regions, labels = _phantom()
    scene = PhantomRun.parse(
        {
            "labels": "",
            "voxel_mm": _VOXEL_MM,
            "materials": {0: AIR} | dict.fromkeys(range(1, 1 + (_CENTRE_ROD + 1) * _BANDS), PMMA),
            "spectrum": "",
            "source_mm": (-600, 0, 0),
            "field_mm": (320, beam_mm),
            "photons": photons,
        }
    )
    result = run_phantom(scene, labels, spectrum)
    mean, error = (
        np.reshape(list(one.values())[1:], (-1, _BANDS))
        for one in (result.ev_per_photon, result.standard_error)
    )
    to_one_rod = np.pi * 5**2 / np.bincount(regions[regions >= 0])

    def rods(shares: dict[int, float]) -> Array:
        weights = np.zeros(mean.shape)
        for rod, share in shares.items():
            weights[rod, :-1] = share * to_one_rod[rod]
        return weights

    rows = [np.tile(np.arange(_BANDS) == slab, (len(mean), 1)) for slab in range(4)]
    rows += [rods({_CENTRE_ROD: 1}), *(rods({rod: 1}) for rod in range(1, 20, 3))]
    rows.append(rods({rod: (1 if rod in (1, 19) else 2) / 36 for rod in range(1, 20)}))
    return {
        name: (float((weights * mean).sum()), float(np.linalg.norm(weights * error)))
        for name, weights in zip(REFERENCE, rows, strict=True)
    }


def _phantom() -> tuple[Array, Array]:
    """The regions of a slice (-1 in air), and the labels, with air as far as the source.

    The cylinder is cut to 800 mm: hardly a photon returns from further away.
    """
    y, x = np.meshgrid(np.arange(330) - 164.5, np.arange(1200) - 599.5, indexing="ij")
    regions = np.where(np.hypot(x, y) < 160, 0, -1)
    regions[np.hypot(x, y) < 5] = _CENTRE_ROD
    for rod, angle in enumerate(np.radians(np.arange(0, 181, 10)), start=1):
        regions[np.hypot(x + 150 * np.cos(angle), abs(y) - 150 * np.sin(angle)) < 5] = rod
    z = (np.arange(160) - 79.5) * _VOXEL_MM[0]
    bands = np.where((z > -5) & (z < 35), (z + 5) // 10, np.where(abs(z) < 50, 4, 5))
    planes = [np.where(regions < 0, 0, 1 + regions * _BANDS + band) for band in range(_BANDS)]
    return regions, np.array(planes, np.uint8)[bands.astype(int)]

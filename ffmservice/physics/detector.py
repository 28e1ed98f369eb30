"""What a detector makes of the photons that reach it."""

import numpy as np

from ffmservice.core.arrays import Array
from ffmservice.geometry.scanner import Detector
from ffmservice.physics.materials import material


def detected_shares(detector: Detector, energies_kev: Array) -> Array:
    """The share of the photons of each energy that the scintillator stops."""
    per_mm = material(detector.scintillator).attenuation_per_mm(energies_kev)
    return -np.expm1(-detector.scintillator_mm * per_mm)

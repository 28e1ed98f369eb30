"""Small scans of every kind, and a phantom whose line integrals are known."""

import numpy as np

from ffmservice.geometry.acquisition import Acquisition
from ffmservice.geometry.scanner import scanner_preset

ISOCENTER_MM = (12.0, -9.0, 6.0)
KINDS = {
    "fan": ("truebeam-head", {"arc_deg": 360}, (-0.1, 0.1)),
    "cone": ("truebeam-head", {"arc_deg": 360}, (-40, 70)),
    "half-fan": ("truebeam-thorax", {}, (-60, 60)),
    "curved": ("diagnostic-ct", {"pitch": 0}, (-4, 4)),
    "short arc": ("truebeam-head", {"arc_deg": -200, "start_angle_deg": 30}, (-60, 60)),
    "helix": ("diagnostic-ct", {}, (-4, 4)),
    "tilt": ("truebeam-head", {"arc_deg": 360, "tilt_deg": 20}, (-60, 60)),
    "tilted helix": ("diagnostic-ct", {"tilt_deg": -15}, (-4, 4)),
}

# Gaussian blobs: centre (x, y, z) in mm, width in mm, and peak.
BLOBS = [((35, -20, 18), 14, 1.0), ((-25, 10, -6), 18, 0.6), ((5, 38, 2), 12, 0.8)]


def acquisition(kind, position="HFS"):
    preset, protocol, field_mm = KINDS[kind]
    scanner = scanner_preset(preset).with_protocol(**protocol)
    travel_mm = (-15, 20) if "helix" in kind else (0, 0)
    return Acquisition(scanner, ISOCENTER_MM, position, field_mm, travel_mm)


def blobs_on(grid):
    points = grid.centers_mm()
    return sum(
        peak * np.exp(-((points - center) ** 2).sum(axis=-1) / (2 * width**2))
        for center, width, peak in BLOBS
    )


def blob_integrals(sources, ends):
    directions = (ends - sources) / np.linalg.norm(ends - sources, axis=-1, keepdims=True)
    total = 0
    for center, width, peak in BLOBS:
        missed_by = np.linalg.norm(np.cross(center - sources, directions), axis=-1)
        total += peak * width * np.sqrt(2 * np.pi) * np.exp(-(missed_by**2) / (2 * width**2))
    return total

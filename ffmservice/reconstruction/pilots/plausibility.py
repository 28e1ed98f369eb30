"""Whether a pilot can be believed: its pixels against its geometry, and its body against ours."""

import numpy as np

from ffmservice.core.arrays import Array
from ffmservice.core.errors import InputError
from ffmservice.core.warnings import CodedWarning
from ffmservice.geometry.grid import Volume
from ffmservice.geometry.views import ScanGeometry

_DOUBTFUL_MISFIT, _MOST_MISFIT = 0.06, 0.09
_CLEAR_SHARE = 0.15
_LEAST_SHADOW = 0.3
_SOLID_HU = -500.0
_LARGE_CM2, _LARGEST_CM2 = 1800.0, 2600.0
"""Ellipses of 55 × 42 cm and of 66 × 50 cm."""
_USUAL_DENSITY = (0.55, 1.9)
_POSSIBLE_DENSITY = 4.0
"""Of the bulk of a body, over water's. Aluminium has 3.2."""
_SAMPLE_MM = 6.0
_CHECK_SCALE = "Check the pixel size, the source's distances and the detector's offset"


def check_axis(line_integrals: Array, geometry: ScanGeometry) -> None:
    """Raise `InputError` if the shadow never reaches the rotation axis, as any body's must."""
    profiles = line_integrals.mean(axis=1)
    peaks, u_mm = profiles.max(axis=1), geometry.u_mm
    if peaks.min() < _LEAST_SHADOW:
        return
    shadow = profiles > _CLEAR_SHARE * peaks[:, None]
    reached_mm = u_mm[shadow.any(axis=0)]
    if reached_mm.min() * reached_mm.max() > 0 and not shadow[:, np.abs(u_mm).argmin()].any():
        raise InputError(
            "PILOT_GEOMETRY_INVALID",
            "The pilot's geometry does not fit its pixels: in every view the body's shadow lies "
            f"to one side of the rotation axis, about {abs(reached_mm.mean()):.0f} mm along the "
            "detector. Check the detector's offset and a stack's origin, or give "
            "--pilot-set detector_offset_mm=U,V.",
        )


def check_misfit(misfit: float) -> list[str]:
    """Warnings about `SparseImage.misfit`. Raises `InputError` if no one body casts the views."""
    fault = f"the body that fits them best still misses them by {misfit:.0%}"
    remedy = (
        "Check the detector's offset, the order and direction of the angles, and that the views "
        "are of one scan of a patient who lay still."
    )
    if misfit > _MOST_MISFIT:
        raise InputError(
            "PILOT_GEOMETRY_INVALID",
            f"The pilot's geometry does not fit its projections: {fault}. {remedy}",
        )
    doubt = CodedWarning(
        "PILOT_MISFIT", f"The pilot's projections agree poorly with its geometry: {fault}. {remedy}"
    )
    return [doubt] if misfit > _DOUBTFUL_MISFIT else []


def check_density(density: float) -> list[str]:
    """Warnings about `SparseImage.density`. Raises `InputError` if no patient or phantom has it."""
    fault = f"The body in the pilot attenuates {density:.2g} times as much as water"
    if density > _POSSIBLE_DENSITY:
        raise InputError(
            "PILOT_IMPLAUSIBLE", f"{fault}, so it is drawn too small. {_CHECK_SCALE}, all in mm."
        )
    if density and not _USUAL_DENSITY[0] <= density <= _USUAL_DENSITY[1]:
        return [
            CodedWarning(
                "PILOT_DENSITY_UNUSUAL",
                f"{fault}. Unless scatter or a phantom explains that, its size is wrong.",
            )
        ]
    return []


def check_size(hu: Volume, measured: bool = False) -> list[str]:
    """Warnings about a body that is larger than nearly any patient.

    Raises `InputError` for one that is larger than all, unless a scanner `measured` the volume.
    """
    strides = np.maximum(1, _SAMPLE_MM // hu.grid.spacing_mm).astype(int)
    solid = hu.values[:: strides[0], :: strides[1], :: strides[2]] > _SOLID_HU
    pixel_cm2 = np.prod((strides * hu.grid.spacing_mm)[1:]) / 100
    section_cm2 = float(np.percentile(solid.sum(axis=(1, 2)), 75) * pixel_cm2)
    fault = (
        f"The body in the pilot has a cross-section of {section_cm2:.0f} cm², and an adult's "
        "trunk has 400 to 1200"
    )
    if section_cm2 > _LARGEST_CM2 and not measured:
        raise InputError("PILOT_IMPLAUSIBLE", f"{fault}. {_CHECK_SCALE}.")
    return (
        [CodedWarning("PILOT_BODY_LARGE", f"{fault}. Check the pilot's pixel size.")]
        if section_cm2 > _LARGE_CM2
        else []
    )

"""A sensitivity map that the user brings."""

import numpy as np

from ffmservice.core.arrays import Array
from ffmservice.core.errors import InputError
from ffmservice.core.warnings import CodedWarning
from ffmservice.dose.organs.oriented_ct import OrientedCt
from ffmservice.geometry.grid import Volume
from ffmservice.geometry.resampling import resample

_NOTICEABLE_SHARE = 0.001
_MOST_FREE_SHARE = 0.05
_PLAUSIBLE_SV_PER_GY = (1e-3, 10.0)


def fit_user_map(
    given: Volume, scan: OrientedCt, body: Array, icrp_sv_per_j: Array, absolute: bool
) -> tuple[Array, list[str]]:
    """The map on the scan's grid, and warnings. A relative one gets the ICRP map's total."""
    stated = ~np.isnan(given.values)
    values = np.where(stated, given.values, 0)
    if values.min() < 0 or not np.isfinite(values.max()):
        raise InputError(
            "SENSITIVITY_INVALID",
            "The sensitivity map has negative or infinite values. Use NaN where it says nothing.",
        )
    peak = float(values.max()) or 1.0  # any scale must survive float32
    known = np.minimum(resample(Volume(stated, given.grid), scan.grid), 1)[body]
    sums = resample(Volume(values / peak, given.grid), scan.grid)[body].astype(float) * peak
    covered = known > min(0.5, known.max() / 2)
    if known.max() < 1e-3:
        raise InputError(
            "SENSITIVITY_OUTSIDE",
            "The sensitivity map covers none of the patient. Check that its origin and axes are "
            "those of this CT.",
        )
    if not sums.any():
        raise InputError(
            "SENSITIVITY_INVALID",
            "The sensitivity map is zero all over the patient, so no dose would count. Check its "
            "values, and that its origin and axes are those of this CT.",
        )
    means = sums[covered] / known[covered]
    typical = float(np.median(means)) or float(sums.sum() / known.sum())
    default = icrp_sv_per_j[body] if absolute else typical
    filled = sums + np.where(known < 0.999, 1 - known, 0) * default
    mass_kg = scan.mass_kg[body].astype(float)
    sv_per_gy = float(filled @ mass_kg)

    warnings: list[str] = []
    if (left_out := 1 - covered.mean()) > _NOTICEABLE_SHARE:
        used = "the ICRP 103 values" if absolute else f"its typical value, {typical:.3g}"
        warnings.append(
            CodedWarning(
                "SENSITIVITY_GAPS",
                f"The sensitivity map leaves out {left_out:.1%} of the body; those voxels get "
                f"{used}.",
            )
        )
    if (free := np.mean(filled == 0)) > _MOST_FREE_SHARE:
        warnings.append(
            CodedWarning(
                "SENSITIVITY_ZERO",
                f"The sensitivity map is zero in {free:.0%} of the body, so the design takes dose "
                "there to be free. Use NaN for voxels that should get a default.",
            )
        )
    if absolute and not _PLAUSIBLE_SV_PER_GY[0] < sv_per_gy < _PLAUSIBLE_SV_PER_GY[1]:
        warnings.append(
            CodedWarning(
                "SENSITIVITY_UNIT_DOUBTFUL",
                f"By the absolute sensitivity map, 1 mGy all over the scan is {sv_per_gy:.3g} mSv. "
                "Check that its unit is Sv per joule.",
            )
        )
    result = np.zeros(scan.grid.shape, np.float32)
    result[body] = filled if absolute else filled * (icrp_sv_per_j[body] @ mass_kg) / sv_per_gy
    return result, warnings

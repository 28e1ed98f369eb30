"""Warnings about what the beam reaches that the sensitivity map knows little of."""

import numpy as np

from ffmservice.core.warnings import CodedWarning
from ffmservice.dose.organs.sensitivity import Organ, Sensitivity
from ffmservice.dose.organs.tissues import TISSUES
from ffmservice.geometry.grid import Volume

_SENSITIVE_WEIGHT = 0.04
_LEAST_SHARE_IN_BEAM = 0.1
_SCATTER_REACH_MM = 100.0
"""Scattered dose falls about tenfold over this length of trunk."""


def beam_warnings(
    sensitivity: Sensitivity, hu: Volume, beam_z_mm: tuple[float, float]
) -> list[str]:
    """`beam_z_mm` is the irradiated range in the patient's z; `hu` has the map's grid."""
    low_mm, high_mm = sorted(beam_z_mm)

    def share_in_beam(organ: Organ) -> float:
        indices = np.stack(np.unravel_index(organ.voxels, hu.grid.shape), axis=1)
        z_mm = hu.grid.to_patient(indices)[:, 2]
        shares = organ.gy_per_j * sensitivity.mass_kg.ravel()[organ.voxels]
        return float(shares[(z_mm >= low_mm) & (z_mm <= high_mm)].sum())

    missing = [
        name if sensitivity.organs[name].source == "atlas" else f"part of the {name}"
        for name, organ in sensitivity.uncontoured.items()
        if (TISSUES[name].weight >= _SENSITIVE_WEIGHT or name == "lenses")
        and share_in_beam(organ) > _LEAST_SHARE_IN_BEAM
    ]
    warnings: list[str] = []
    if missing:
        warnings.append(
            CodedWarning(
                "ORGANS_UNCONTOURED",
                "Sensitive organs probably lie in the beam but have no contour: "
                f"{', '.join(missing)}. They are placed where an average adult has them; contour "
                "them to spare them better.",
            )
        )
    lungs = sensitivity.organs.get("lungs")
    if lungs and lungs.source == "hu" and share_in_beam(lungs) > _LEAST_SHARE_IN_BEAM:
        warnings.append(
            CodedWarning(
                "LUNGS_UNCONTOURED",
                "The lungs lie in the beam but have no contour; they were found by HU.",
            )
        )

    lower_mm, upper_mm = sensitivity.cut_ends_mm
    gaps_mm = {
        "inferior": np.inf if lower_mm is None else low_mm - lower_mm,
        "superior": np.inf if upper_mm is None else upper_mm - high_mm,
    }
    for end, gap_mm in gaps_mm.items():
        if gap_mm < -0.5:
            warnings.append(
                CodedWarning(
                    "BEAM_PAST_CT",
                    f"The beam reaches {-gap_mm:.0f} mm past the {end} end of the CT. The patient "
                    "is taken to go on like the last slice, and organ doses and limits leave that "
                    "part out; use a longer CT or a shorter scan range.",
                )
            )
        elif gap_mm < _SCATTER_REACH_MM:
            warnings.append(
                CodedWarning(
                    "SCATTER_PAST_CT",
                    f"The beam stops {abs(gap_mm):.0f} mm from the {end} end of the CT, so its "
                    "scatter reaches past that end and is not counted there. A longer CT would "
                    "include it.",
                )
            )
    return warnings

"""Whether a pilot shows the patient of an earlier CT, lying the same way."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from ffmservice.core.errors import InputError
from ffmservice.geometry.grid import Volume
from ffmservice.reconstruction.pilots.shift import Shift, rival_correlations

LEAST_CORRELATION = 0.35
RIGID_CORRELATION = 0.5
"""Below it, the patient has changed by more than a shift, or the pilot is mostly noise."""
LEAST_OVERLAP = 0.7
USUAL_OVERLAP = 0.85
_CLOSE_OVERLAP = 0.9
_ROUGH_CORRELATION = 0.65
_CLEAR_LEAD = 0.03
_CHECK_ANGLES = (
    "Check the patient's position, and that both show the same part of the same patient. If the "
    "stated angles are not the kV source's, give --pilot-set source_angle_offset_deg=DEGREES."
)


@dataclass(frozen=True, eq=False)
class Match:
    """The best fit of an earlier CT to a pilot."""

    shift: Shift
    overlap: float | None
    """Dice's coefficient of the two bodies after the shift; None for localizers."""

    @property
    def bodies_differ(self) -> bool:
        return self.overlap is not None and self.overlap < LEAST_OVERLAP

    @property
    def failed(self) -> bool:
        return self.shift.correlation < LEAST_CORRELATION or self.bodies_differ

    def __str__(self) -> str:
        bodies = "" if self.overlap is None else f", and the bodies overlap by {self.overlap:.0%}"
        return f"(correlation {self.shift.correlation:.2f}{bodies})"


def check_projections(
    ct: Volume, today: Volume, depth_mm: Volume, match: Match, near: bool, title: str
) -> None:
    """Raise `InputError` unless the image made from projections shows `ct`, the right way round.

    A trunk is so nearly symmetric that it still correlates when upside down, so the stated
    geometry must also fit no worse than the usual mistakes in it would. `near` says that the two
    share a frame of reference.
    """
    turns_deg = (90, 180, 270, *((20, -20, 45, -45) if match.failed else ()))
    rivals = {
        f"turned by {deg}°": Rotation.from_euler("z", deg, degrees=True).as_matrix()
        for deg in turns_deg
    }
    rivals["mirrored from left to right"] = np.diag([-1.0, 1, 1])
    rivals["mirrored from head to foot"] = np.diag([1.0, 1, -1])
    own, *others = rival_correlations(ct, today, depth_mm, [np.eye(3), *rivals.values()])
    best, how = max(zip(others, rivals, strict=True))
    beaten = best > own + _CLEAR_LEAD
    if beaten and 1 - best < (1 - own) / 2:
        raise InputError(
            "PILOT_UNMATCHED",
            f"The pilot's projections fit {title} far better when {how} (correlation {best:.2f} "
            f"against {own:.2f}), so they were not merged with it. {_CHECK_ANGLES}",
        )
    # At the lowest doses noise hides the fine detail, but the coarse shape still fits.
    only_noisy = near and not beaten and own >= _ROUGH_CORRELATION
    if match.failed and not (only_noisy and (match.overlap or 0) >= _CLOSE_OVERLAP):
        raise InputError(
            "PILOT_UNMATCHED",
            f"The pilot's projections match no place in {title} {match}. {_CHECK_ANGLES}",
        )

"""The move of the couch between a pilot and the scan that is planned from it."""

from collections.abc import Sequence

import numpy as np

from ffmservice.core.warnings import CodedWarning
from ffmservice.geometry.acquisition import Acquisition
from ffmservice.geometry.position import room_axes

_LEAST_MOVE_MM = 1.0


def couch_move_warnings(pilot_mm: Sequence[float] | None, acquisition: Acquisition) -> list[str]:
    """An isocentre from the planning CT follows the patient, and the machine's does not."""
    if pilot_mm is None:
        return []
    apart_mm = np.subtract(pilot_mm, acquisition.isocenter_mm)
    if np.linalg.norm(apart_mm) < _LEAST_MOVE_MM:
        return []
    move_mm = (room_axes(acquisition.patient_position) @ apart_mm).round(1) + 0.0
    return [
        CodedWarning(
            "COUCH_MOVE_NEEDED",
            "The scan's isocentre is not the pilot's. From where it was for the pilot, move the "
            "couch by {:g} mm laterally, {:g} mm longitudinally and {:g} mm vertically; or plan "
            "with --isocenter pilot.".format(*move_mm),
        )
    ]

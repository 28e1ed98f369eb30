"""The couch between a pilot and the scan that is planned from it: its turn and its move."""

from collections.abc import Sequence

import numpy as np

from ffmservice.core.arrays import Vector3
from ffmservice.core.errors import InputError
from ffmservice.core.warnings import CodedWarning
from ffmservice.geometry.acquisition import Acquisition
from ffmservice.geometry.couch import CouchPose
from ffmservice.geometry.pilot import SAME_TURN_DEG, Pilot, angles_apart_deg, wrapped_deg
from ffmservice.geometry.position import room_axes

LARGEST_TURN_DEG = 15.0
_LEAST_MOVE_MM = 1.0


def couch_turn(
    pilot: Pilot, couch: CouchPose, earlier: CouchPose
) -> tuple[Vector3, CouchPose, list[str]]:
    """The turn from the room's axes to the pilot's, the read-out that goes with it, and warnings.

    A pilot that states its couch's angles has axes that are fixed to the table top. Angles in
    `couch` that are still those of `earlier` were not given, and yield to the pilot's.
    Raises `InputError` for a turn past `LARGEST_TURN_DEG`.
    """
    stated, read = pilot.rotation_deg, _angles_deg(couch)
    if stated is None:
        return (0.0, 0.0, 0.0), couch, []
    turn_deg, notes = stated, []
    if angles_apart_deg(stated, read) > SAME_TURN_DEG:
        if angles_apart_deg(read, _angles_deg(earlier)) > 0:
            turn_deg = read
        pitch, roll, rotation = turn_deg
        couch = couch.changed(pitch_deg=pitch, roll_deg=roll, rotation_deg=rotation)
        notes = [
            f"The pilot was taken with the couch at {_named(stated)}, and the read-out has "
            f"{_named(read)}. The scan is planned for {_named(turn_deg)}."
        ]
    if np.abs([stated, turn_deg]).max() > LARGEST_TURN_DEG:
        raise InputError(
            "COUCH_TURNED_TOO_FAR",
            f"The couch is at {_named(max(stated, turn_deg, key=np.linalg.norm))}, and the limit "
            f"is {LARGEST_TURN_DEG:g}° on each axis. Take a new pilot with the couch straight, or "
            "correct the angles with --pilot-set couch_deg=ROTATION,PITCH,ROLL.",
        )
    return turn_deg, couch, [CodedWarning("PILOT_COUCH_DIFFERS", note) for note in notes]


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


def _angles_deg(couch: CouchPose) -> Vector3:
    return wrapped_deg((couch.pitch_deg, couch.roll_deg, couch.rotation_deg))


def _named(angles_deg: Vector3) -> str:
    return "rotation {2:g}°, pitch {0:g}° and roll {1:g}°".format(*angles_deg)

"""How the couch had turned the patient when a pilot was taken."""

from collections.abc import Sequence

import numpy as np
from pydicom.dataset import Dataset

from ffmservice.core.arrays import Array, Vector3
from ffmservice.core.errors import InputError
from ffmservice.core.warnings import CodedWarning
from ffmservice.geometry.pilot import SAME_TURN_DEG, angles_apart_deg, turn_matrix, wrapped_deg
from ffmservice.geometry.position import room_axes
from ffmservice.intake.dicom.files import reading
from ffmservice.intake.dicom.series import Series
from ffmservice.intake.dicom.values import number
from ffmservice.intake.pilots.settings import PilotSettings

ANGLES = (
    "TableTopPitchAngle",
    "TableTopRollAngle",
    "PatientSupportAngle",
    "TableTopEccentricAngle",
)
_SQUARE_DEG = 0.05
_MOST_UNSTATED_DEG = 15.0
"""Slices that lean further, with no tag to say why, have been reformatted."""


def stated_turn_deg(headers: Sequence[Dataset], settings: PilotSettings) -> Vector3 | None:
    """The couch's pitch, roll and rotation by the settings or the tags; None if both are silent.

    Raises `InputError` if the couch turns between the images.
    """
    if settings.couch_deg:
        rotation, pitch, roll = settings.couch_deg
        return wrapped_deg((pitch, roll, rotation))
    found = np.array([[number(header, name, np.nan) for name in ANGLES] for header in headers])
    found = found.reshape(-1, len(ANGLES))
    found = np.nan_to_num(found[~np.isnan(found).all(axis=1)])
    if not len(found):
        return None
    turns_deg = np.c_[found[:, :2], found[:, 2] + found[:, 3]]
    if (apart_deg := angles_apart_deg(turns_deg, turns_deg[0])) > SAME_TURN_DEG:
        raise InputError(
            "PILOT_GEOMETRY_INVALID",
            f"The couch turns by {apart_deg:.1f}° between the pilot's images. Give a pilot that "
            "was taken with the couch at rest.",
        )
    return wrapped_deg(turns_deg[0])


def volume_turn_deg(
    series: Series, position: str, settings: PilotSettings
) -> tuple[Vector3 | None, list[str]]:
    """The couch's pitch, roll and rotation in a CT series, if it tells them; and warnings.

    A cone beam's slices are square to the room, so their directions show the turn as well.
    """
    file = series.first.file
    with reading(file.name):
        stated = stated_turn_deg([file.header], settings)
        tilted = number(file.header, "GantryDetectorTilt", 0) != 0
    if settings.couch_deg or not position:
        return stated, []
    plane = series.first.plane
    axes, room = np.array([*plane.axes, plane.normal]), room_axes(position)
    agreed = stated is not None and _lean(axes, turn_matrix(stated) @ room)[1] <= SAME_TURN_DEG
    if not series.cone_beam:
        # A CT on rails reports the couch's angle in the linac's room, which is not its own.
        return (stated if agreed and stated and 0 < np.abs(stated).max() < 45 else None), []
    if agreed or tilted:
        return stated, []
    shown, lean_deg = _lean(axes, room)
    taken = shown if _SQUARE_DEG < lean_deg <= _MOST_UNSTATED_DEG else stated
    if lean_deg <= SAME_TURN_DEG and stated is None:
        return taken, []
    pitch, roll, rotation = taken or (0, 0, 0)
    return taken, [
        CodedWarning(
            "PILOT_COUCH_ASSUMED",
            f"The slices of {series.title} do not lie as its tags for the couch's angles say. The "
            f"couch was taken to be at rotation {rotation:g}°, pitch {pitch:g}° and roll "
            f"{roll:g}°. If it was not, give --pilot-set couch_deg=ROTATION,PITCH,ROLL.",
        )
    ]


def _lean(axes: Array, room: Array) -> tuple[Vector3, float]:
    """The couch angles that lay `room` along the nearest of `axes`, and the largest of them."""
    from scipy.spatial.transform import Rotation

    cosines = room @ axes.T
    nearest = np.abs(cosines).argmax(axis=1)
    turn = np.sign(cosines[range(3), nearest])[:, None] * axes[nearest] @ room.T
    if np.linalg.det(turn) < 0.5:
        return (0.0, 0.0, 0.0), 45.0
    rotation, pitch, roll = Rotation.from_matrix(turn).as_euler("ZXY", degrees=True).round(3)
    return wrapped_deg((pitch, roll, rotation)), max(abs(pitch), abs(roll), abs(rotation))

"""How a pilot was taken: what it saw, and what it exposed the patient to."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from ffmservice.core.arrays import Array, Vector3
from ffmservice.geometry.grid import Volume
from ffmservice.geometry.views import ScanGeometry

TRUNCATED = "cut off (truncated)"
"""Marks the warnings that no longer apply once a CT has filled the pilot in."""

SOURCE_UNCHECKED = "PILOT_SOURCE_UNCHECKED"
"""The code of the warning that no longer applies once the pilot has matched a CT."""

SAME_TURN_DEG = 0.5
"""Couch angles that differ by no more are the same, as in a delivery's check."""

Align = Literal["auto", "always", "never"]
"""Whether to find the shift from an earlier CT to the pilot by matching their images."""


@dataclass(frozen=True, eq=False)
class Radiograph:
    """A localizer: a fan across the patient, swept along them."""

    image: Volume
    """One slice through the isocentre. Air is 0, and values rise with the path through water."""
    water_mm_per_unit: float | None = None
    table_height_mm: float | None = None
    """How far the couch top lies below the isocentre."""
    source_axis_mm: float | None = None


@dataclass(frozen=True, eq=False)
class PilotExposure:
    """The beam of one pilot. What is None is as in the protocol that is being planned."""

    geometry: ScanGeometry | None
    kvp: float | None
    mas: Array | None = None
    """[views]; without a geometry, one total."""
    air_photons: Array | None = None
    """[views, rows, columns]: detected without the patient. It stands in for `mas`."""


@dataclass(frozen=True, eq=False)
class Pilot:
    """What is known of a case's pilot besides its CT numbers."""

    kind: Literal["ct", "cbct", "projections", "localizers"] = "ct"
    depth_mm: Volume | None = None
    """How far inside the measured field each voxel lies; None if the image itself must tell."""
    radiographs: tuple[Radiograph, ...] = ()
    isocenter_mm: Vector3 | None = None
    """The point that was at the machine's isocentre, if the files or the user say so."""
    exposures: tuple[PilotExposure, ...] = ()
    dose_unknown: bool = False
    """Whether it cost a dose that neither `exposures` nor the user's own figure tells."""
    align: Align = "auto"
    registration: Array | None = None
    """For a replan: the 4 × 4 matrix of a REG from the plan's frame of reference to the pilot's."""
    rotation_deg: Vector3 | None = None
    """The couch's pitch, roll and rotation, by which the pilot's patient axes are turned from the
    room's; None if nothing states them."""


def turn_matrix(rotation_deg: ArrayLike) -> Array:
    """[3, 3]: a couch's pitch, roll and rotation, in the order of IEC 61217 and the room's axes."""
    from scipy.spatial.transform import Rotation

    in_order = np.asarray(rotation_deg, float)[[2, 0, 1]]
    return np.asarray(Rotation.from_euler("ZXY", in_order, degrees=True).as_matrix())


def wrapped_deg(angles_deg: ArrayLike) -> Vector3:
    """Three angles, each brought to between −180° and 180°."""
    one, two, three = (np.round((np.asarray(angles_deg) + 180) % 360 - 180, 6) + 0.0).tolist()
    return one, two, three


def angles_apart_deg(one: ArrayLike, other: ArrayLike) -> float:
    """The largest difference between angles, the short way round."""
    return float(np.abs((np.subtract(one, other) + 180) % 360 - 180).max())


def orbit_axis(towards_detector: Array, v_axis: Array) -> Array:
    """The unit vector that views turn about, to the side of `v_axis`. Both are [views, 3].

    The detector's v axis leans away from it if the source circles above or below the isocentre.
    """
    mean = v_axis.mean(axis=0)
    centered = towards_detector - towards_detector.mean(axis=0)
    spreads, directions = np.linalg.eigh(centered.T @ centered / len(centered))
    if np.ptp(v_axis, axis=0).max() < 1e-6 or spreads[1] < 1e-3:
        return np.asarray(mean / max(np.linalg.norm(mean), 1e-9))
    return np.asarray(directions[:, 0] * np.copysign(1, directions[:, 0] @ mean))

"""Where the source and the pixels of RT Images lay. Nothing that is not stated is assumed."""

import numpy as np
from pydicom.datadict import dictionary_description, dictionary_VM
from pydicom.dataset import Dataset

from ffmservice.core.arrays import Array, Vector3
from ffmservice.core.errors import InputError
from ffmservice.geometry.pilot import turn_matrix
from ffmservice.intake.dicom.values import items, number, numbers
from ffmservice.intake.pilots.couch import ANGLES, stated_turn_deg
from ffmservice.intake.pilots.panel import Poses
from ffmservice.intake.pilots.settings import PilotSettings, missing

_SEEN_FROM_SOURCE = (1.0, 0.0, 0.0, 0.0, -1.0, 0.0)
_TABLE = ("TableTopLateralPosition", "TableTopLongitudinalPosition", "TableTopVerticalPosition")


class _Tags:
    """Reads one attribute of every image, and remembers those that some image lacks."""

    def __init__(self, frames: list[tuple[Dataset, int]]) -> None:
        self.frames = frames
        self.needs: dict[str, str] = {}

    def optional(self, keyword: str, count: int = 1) -> Array | None:
        """[images, count]. A frame's own exposure comes before its file."""
        rows = []
        for header, index in self.frames:
            own = _own_exposure(header, index) if "NumberOfFrames" in header else Dataset()
            found = numbers(own if keyword in own else header, keyword)
            if len(found) != count:
                return None
            rows.append(found)
        return np.array(rows)

    def required(self, keyword: str, stated: object, setting: str) -> Array:
        count = int(dictionary_VM(keyword))
        found = self.optional(keyword, count) if stated is None else np.array(stated, float)
        if found is None:
            self.needs[dictionary_description(keyword)] = setting
        return np.broadcast_to(1.0 if found is None else found, (len(self.frames), count))

    def couch_sources(self) -> list[Dataset]:
        """What states the couch's angles for each image: its file, with its exposure's on top."""
        found = []
        for header, index in self.frames:
            found.append(merged := Dataset())
            for source in (header, exposure_of(header, index)):
                merged.update({source[name].tag: source[name] for name in ANGLES if name in source})
        return found

    def or_zero(self, keyword: str) -> Array:
        found = self.optional(keyword)
        return np.zeros((len(self.frames), 1)) if found is None else found


def read_poses(
    frames: list[tuple[Dataset, int]],
    settings: PilotSettings,
    room: Array,
    fallback_mm: Vector3 | None,
) -> tuple[Poses, Vector3]:
    """The poses, and the isocentre at the middle of the scan."""
    from scipy.spatial.transform import Rotation

    tags = _Tags(frames)
    stated = settings.angles_deg and np.linspace(*settings.angles_deg, len(frames))[:, None]
    gantry_deg = tags.required("GantryAngle", stated, "angles_deg=FIRST,LAST")
    source_axis_mm = tags.required(
        "RadiationMachineSAD", settings.source_axis_mm, "source_axis_mm=MM"
    )
    distance_mm = tags.required("RTImageSID", settings.source_detector_mm, "source_detector_mm=MM")
    pitch_mm = tags.required("ImagePlanePixelSpacing", settings.pixel_mm, "pixel_mm=MM")
    given_mm = settings.isocenter_mm or (None if has_isocenter(frames) else fallback_mm)
    isocenters_mm = tags.required("IsocenterPosition", given_mm, "isocenter_mm=X,Y,Z")
    first_mm, row_step_mm, column_step_mm = _pixels(tags, settings, pitch_mm)
    if tags.needs:
        raise missing("PILOT_GEOMETRY_MISSING", tags.needs)
    if not (pitch_mm.min() > 1e-3 and source_axis_mm.min() > 0):
        raise ValueError("its pixel spacing or source distance is not positive")

    couch_deg = stated_turn_deg(tags.couch_sources(), settings)
    pitch_deg, roll_deg, _ = couch_deg or (0, 0, 0)
    # The table top travels along its own axes as they are before it pitches and rolls.
    travel_axes = turn_matrix((pitch_deg, roll_deg, 0)) @ room
    room = turn_matrix(couch_deg or (0, 0, 0)) @ room
    # The pitch is about the gantry's own X axis (PS3.3 C.8.8.25.6.5), and the kV source sits on it.
    offsets_deg = np.full(len(frames), settings.source_angle_offset_deg)
    turns = Rotation.from_euler(
        "YX", np.c_[gantry_deg, tags.or_zero("GantryPitchAngle")], degrees=True
    ) * Rotation.from_euler("y", offsets_deg[:, None], degrees=True)
    to_patient = room.T @ turns.as_matrix()

    def placed(vectors: Array) -> Array:
        return np.asarray(np.einsum("vab,vb->va", to_patient, vectors))

    if not np.ptp(isocenters_mm, axis=0).any():  # the couch moves the isocentre the other way
        table_mm = np.hstack([tags.or_zero(keyword) for keyword in _TABLE])
        isocenters_mm = isocenters_mm - (table_mm - table_mm.mean(axis=0)) @ travel_axes
    source_mm = source_axis_mm * (0, 0, 1)
    poses = Poses(
        source_mm=isocenters_mm + placed(source_mm),
        first_pixel_mm=isocenters_mm + placed(source_mm - distance_mm * (0, 0, 1) + first_mm),
        row_step_mm=placed(row_step_mm),
        column_step_mm=placed(column_step_mm),
        source_axis_mm=float(source_axis_mm.mean()),
        room=room,
        couch_deg=couch_deg,
    )
    x, y, z = isocenters_mm.mean(axis=0).round(6).tolist()
    return poses, (x, y, z)


def has_isocenter(frames: list[tuple[Dataset, int]]) -> bool:
    return _Tags(frames).optional("IsocenterPosition", 3) is not None


def exposure_of(header: Dataset, index: int) -> Dataset:
    """What states a frame's voltage and charge."""
    lone = items(header, "ExposureSequence")
    return _own_exposure(header, index) or (lone[0] if len(lone) == 1 else header)


def _own_exposure(header: Dataset, index: int) -> Dataset:
    exposures = items(header, "ExposureSequence")
    likely = exposures[index : index + 1]
    for exposure in (*likely, *(() if likely and _is_of(likely[0], index) else exposures)):
        if _is_of(exposure, index):
            return exposure
    return Dataset()


def _is_of(exposure: Dataset, index: int) -> bool:
    return number(exposure, "ReferencedFrameNumber", 0) == index + 1


def _pixels(tags: _Tags, settings: PilotSettings, pitch_mm: Array) -> tuple[Array, Array, Array]:
    """The first pixel, and the steps to the next row and column, across the beam in the gantry."""
    header = tags.frames[0][0]
    stated = tags.optional("RTImageOrientation", 6)
    directions = np.reshape(_SEEN_FROM_SOURCE if stated is None else stated[0], (2, 3))
    if np.abs(directions @ directions.T - np.eye(2)).max() > 0.02 or directions[:, 2].any():
        raise InputError(
            "PILOT_GEOMETRY_INVALID",
            "By RT Image Orientation, the pilot's detector is not square to the beam. "
            "Give the projections as a stack with an RTK geometry file.",
        )
    turn_rad = np.radians(tags.or_zero("XRayImageReceptorAngle"))

    def turned(xy: Array) -> Array:
        point = (xy[..., :1] + 1j * xy[..., 1:2]) * np.exp(1j * turn_rad)
        return np.hstack([point.real, point.imag, np.zeros_like(turn_rad)])

    column_step, row_step = (turned(directions[i]) * pitch_mm[:, [1 - i]] for i in (0, 1))
    if settings.detector_offset_mm:
        to_middle = ((header.Rows - 1) * row_step + (header.Columns - 1) * column_step) / 2
        return (*settings.detector_offset_mm, 0) - to_middle, row_step, column_step
    setting = "detector_offset_mm=U,V"
    receptor = tags.required("XRayImageReceptorTranslation", None, setting)
    corner = tags.required("RTImagePosition", None, setting)
    return receptor * (1, 1, 0) + turned(corner), row_step, column_step

"""Sorting CT images into volumes, by their geometry."""

import functools
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from ffmservice.core.arrays import Array
from ffmservice.geometry.case import Patient
from ffmservice.intake.dicom.files import DicomFile, Kind, reading
from ffmservice.intake.dicom.frames import Frame, stated_spacing_mm
from ffmservice.intake.dicom.imagers import is_treatment_imager
from ffmservice.intake.dicom.passes import Pass, split_passes
from ffmservice.intake.dicom.values import text
from ffmservice.intake.slabs import Slicing
from ffmservice.intake.stack import Stack, by_depth


@dataclass(frozen=True, eq=False)
class Series:
    """CT images that stack into one volume."""

    uid: str
    label: str
    places: tuple[tuple[Frame, ...], ...]
    """The images at each position, along the normal. More than one are copies, or a fault."""
    cone_beam: bool
    """Whether its tags say that it comes from a treatment machine's imager."""
    taken: str
    """YYYYMMDDHHMMSS, or as much of it as is known."""
    images_left_out: int = 0
    part: str = ""
    """Which phase or pass of its DICOM series it is, if that holds several."""
    images_overlapped: int = 0
    read_image: Callable[[], tuple[Array, str]] | None = None
    """For a CT that is an image file and not DICOM: gives its slices in HU, and its digest."""

    @property
    def first(self) -> Frame:
        return self.places[0][0]

    @property
    def patient(self) -> Patient:
        return self.first.file.patient

    @property
    def frame_uid(self) -> str:
        return self.patient.frame_of_reference_uid

    @property
    def files(self) -> list[DicomFile]:
        return list(dict.fromkeys(frame.file for place in self.places for frame in place))

    @property
    def title(self) -> str:
        kind = "CBCT" if self.cone_beam else "CT"
        title = f"{kind} {self.label!r}" if self.label else f"{kind} series {self.uid}"
        return f"{title} ({self.part})" if self.part else title

    @functools.cached_property
    def stack(self) -> Stack:
        lone_mm = stated_spacing_mm(self.first) if len(self.places) == 1 else 0
        return Stack([place[0].plane for place in self.places], self.title, lone_mm or 1.0)

    @property
    def slicing(self) -> Slicing | None:
        if len(self.places) < 2:
            return None
        plane = self.first.plane
        return Slicing(plane.normal, plane.origin_mm @ plane.normal + self.stack.depths_mm)


def is_localizer(file: DicomFile) -> bool:
    return not {"LOCALIZER", "SCOUT", "TOPOGRAM"}.isdisjoint(_image_type(file))


def is_slice(file: DicomFile) -> bool:
    """Scanners also store localizers, dose reports and screenshots as CT images."""
    if file.kind is not Kind.CT or is_localizer(file):
        return False
    with reading(file.name):
        placed = "PerFrameFunctionalGroupsSequence" in file.header or any(
            text(file.header, keyword)
            for keyword in ("ImagePositionPatient", "ImageOrientationPatient")
        )
    return placed or {"DERIVED", "SECONDARY"}.isdisjoint(_image_type(file))


def _image_type(file: DicomFile) -> list[str]:
    with reading(file.name):
        return text(file.header, "ImageType").upper().split("\\")


def group_series(frames: Iterable[Frame]) -> list[Series]:
    """The volumes among `frames`, in an order that depends only on their content."""
    by_uid: dict[str, list[Frame]] = defaultdict(list)
    for frame in sorted(frames, key=lambda frame: (frame.file.uid, frame.index)):
        with reading(frame.file.name):
            by_uid[text(frame.file.header, "SeriesInstanceUID")].append(frame)
    found: list[Series] = []
    for uid, members in by_uid.items():
        stacks = [_places(group) for group in _by_geometry(members)]
        # A lone image of another size or direction is a reference picture, not a volume.
        volumes = [places for places in stacks if len(places) > 1] or stacks[:1]
        left_out = len(members) - sum(len(place) for places in volumes for place in places)
        for places in volumes:
            passes = split_passes([frame for place in places for frame in place])
            found += (_series(uid, each, left_out) for each in passes)
    return sorted(found, key=lambda series: (series.taken, series.uid))


def _by_geometry(frames: list[Frame]) -> list[list[Frame]]:
    groups: dict[tuple[str, tuple[int, int]], list[list[Frame]]] = defaultdict(list)
    for frame in frames:
        alike = groups[frame.file.patient.frame_of_reference_uid, frame.plane.shape]
        group = next((group for group in alike if group[0].plane.stacks_with(frame.plane)), None)
        if group is None:
            alike.append([frame])
        else:
            group.append(frame)
    return [group for alike in groups.values() for group in alike]


def _places(frames: Sequence[Frame]) -> list[list[Frame]]:
    depths_mm = np.array([frame.plane.origin_mm for frame in frames]) @ frames[0].plane.normal
    return [[frames[index] for index in sorted(place)] for place in by_depth(depths_mm)]


def _series(uid: str, found: Pass, left_out: int) -> Series:
    places = tuple(map(tuple, _places(found.frames)))
    file = places[0][0].file
    with reading(file.name):
        cone_beam = is_treatment_imager(file.header)
        moments = (
            date + text(file.header, f"{event}Time")[:6]
            for event in ("Acquisition", "Series", "Content", "Study")
            if (date := text(file.header, f"{event}Date"))
        )
        taken = next(moments, "")
    return Series(uid, file.label, places, cone_beam, taken, left_out, found.name, found.overlapped)

"""A pilot's projections as DICOM RT Images."""

import re
from collections import defaultdict
from dataclasses import dataclass

import numpy as np
from pydicom.dataset import Dataset

from ffmservice.core.arrays import Array, Vector3
from ffmservice.core.errors import InputError
from ffmservice.core.progress import Progress, part
from ffmservice.core.warnings import CodedWarning
from ffmservice.geometry.pilot import SOURCE_UNCHECKED
from ffmservice.geometry.position import room_axes
from ffmservice.intake import limits
from ffmservice.intake.catalog import Catalog
from ffmservice.intake.dicom.files import DicomFile, joint_digest, reading
from ffmservice.intake.dicom.pixels import iter_pixels
from ffmservice.intake.dicom.values import number, text
from ffmservice.intake.listing import ambiguous, named
from ffmservice.intake.pilots.panel import LEAST_VIEWS, Panel
from ffmservice.intake.pilots.projections import Projections
from ffmservice.intake.pilots.rt_geometry import exposure_of, read_poses
from ffmservice.intake.pilots.settings import PilotSettings, missing

AIR_NAME = re.compile(
    # "Flat-field corrected" and "flat panel" describe the projections themselves.
    r"^(?!.*(?<!un)(corrected|normali[sz]ed|flat.?panel))"
    r".*((?<![a-z])(air|blank|flood|flat|i0)(?![a-z])|airscan|flatfield)",
    re.I,
)
_KIND = "projection series"


@dataclass(frozen=True, eq=False)
class ImageSeries:
    uid: str
    label: str
    files: list[DicomFile]
    frames: list[tuple[Dataset, int]]
    """Each image's header, and its index in its file."""

    @property
    def title(self) -> str:
        return f"{len(self.frames)} RT Images {self.label or self.uid!r}"


def image_series(catalog: Catalog) -> list[ImageSeries]:
    """The measured RT Images, by series and in the order that they were taken."""
    by_uid: dict[str, dict[str, tuple[float, DicomFile]]] = defaultdict(dict)
    for file in catalog.rt_images:
        with reading(file.name):
            if "DRR" not in text(file.header, "ImageType").upper():
                place = number(file.header, "InstanceNumber", 0)
                by_uid[text(file.header, "SeriesInstanceUID")][file.uid or file.name] = place, file
    found = []
    for uid, members in sorted(by_uid.items()):
        files = [file for _, file in sorted(members.values(), key=lambda member: member[0])]
        with reading(files[0].name):
            counts = [int(number(file.header, "NumberOfFrames", 1)) for file in files]
            label = files[0].label or text(files[0].header, "RTImageLabel")
        limits.check_limit("The number of RT Images", sum(counts), limits.MAX_FILES, "Send fewer.")
        frames = [
            (f.header, i) for f, count in zip(files, counts, strict=True) for i in range(count)
        ]
        found.append(ImageSeries(uid, label, files, frames))
    return found


def choose_projections(series: list[ImageSeries], settings: PilotSettings) -> ImageSeries | None:
    """None if the RT Images are only planar pictures."""
    air = named(settings.air, series, _KIND, "--pilot-set air=") if settings.air else None
    if settings.projections:
        return named(settings.projections, series, _KIND, "--pilot-set projections=")
    candidates = [each for each in series if len(each.frames) >= LEAST_VIEWS and each is not air]
    candidates = [each for each in candidates if air or not AIR_NAME.search(each.label)]
    if len(candidates) > 1:
        cause = "Several series of RT Images could be the pilot; name an air scan with air="
        raise ambiguous(cause, candidates, series, _KIND, "--pilot-set projections=")
    return next(iter(candidates), None)


def read_rt_images(
    scan: ImageSeries,
    series: list[ImageSeries],
    settings: PilotSettings,
    position: str,
    fallback_mm: Vector3 | None,
    progress: Progress,
) -> Projections:
    """`fallback_mm` serves as the isocentre where it is unknown, if it can be found later."""
    with reading(scan.files[0].name):
        poses, isocenter_mm = read_poses(scan.frames, settings, room_axes(position), fallback_mm)
        header = scan.files[0].header
        shape = int(header.Rows), int(header.Columns)
        is_counts = _is_counts(header, settings)
    panel = Panel(poses, shape)
    blank = _air_series(scan, series, settings) if is_counts else None
    values = _binned(scan, panel, shape, part(progress, 0, 0.5 if blank else 1))
    kvp, mas = _exposure(scan)
    air: Array | None = np.array(settings.air_counts or 0) if is_counts else None
    if blank:
        air = _binned(blank, panel, shape, part(progress, 0.5, 1))
        air_mas = _exposure(blank)[1]
        if mas is not None and air_mas is not None:
            air = _facing(air / air_mas[:, None, None], blank, scan) * mas[:, None, None]
        else:
            air = _facing(air, blank, scan)
    files = [*scan.files, *(blank.files if blank else ())]
    digest = joint_digest(file.digest for file in files)
    air = None if air is None else np.asarray(air, np.float32)
    offset_deg = settings.source_angle_offset_deg
    source = (
        f"to lie {offset_deg:g}° past the Gantry Angle" if offset_deg else "at the Gantry Angle"
    )
    doubt = CodedWarning(
        SOURCE_UNCHECKED,
        f"The kV source was taken {source}, and there is no planning CT to check that against. If "
        "the patient appears turned in the report, give "
        "--pilot-set source_angle_offset_deg=DEGREES.",
    )
    return Projections(panel, values, air, isocenter_mm, digest, kvp, mas, (doubt,))


def _is_counts(header: Dataset, settings: PilotSettings) -> bool:
    if settings.pixels:
        return settings.pixels == "counts"
    linear = text(header, "PixelIntensityRelationship").upper() == "LIN"
    if linear and number(header, "PixelIntensityRelationshipSign", 1) > 0:
        return True
    what = "that the pixels rise in proportion to the X-ray intensity"
    raise missing("PIXEL_MEANING_MISSING", {what: "pixels=counts|line-integrals"})


def _air_series(
    scan: ImageSeries, series: list[ImageSeries], settings: PilotSettings
) -> ImageSeries | None:
    if settings.air_counts:
        return None
    if settings.air:
        return named(settings.air, series, _KIND, "--pilot-set air=")
    found = [each for each in series if each is not scan and AIR_NAME.search(each.label)]
    if len(found) > 1:
        raise ambiguous("There are several air scans", found, series, _KIND, "--pilot-set air=")
    if not found:
        raise air_missing()
    return found[0]


def air_missing() -> InputError:
    return InputError(
        "AIR_REFERENCE_MISSING",
        "The pilot's pixels are counts, which need an air reference. Add the air scan and name it "
        "with --pilot-set air=NAME, or, if no bowtie was used, give --pilot-set air_counts=NUMBER.",
    )


def _binned(series: ImageSeries, panel: Panel, shape: tuple[int, int], progress: Progress) -> Array:
    images: list[Array] = []
    for file in series.files:
        with reading(file.name):
            size = file.header.Rows, file.header.Columns
            slope = number(file.header, "RescaleSlope", 1)
            intercept = number(file.header, "RescaleIntercept", 0)
        if size != shape:
            raise InputError(
                "PROJECTION_SIZES_DIFFER",
                f"{file.name} has {size[0]} × {size[1]} pixels, and the pilot's "
                f"first projection {shape[0]} × {shape[1]}. Give images of one acquisition mode.",
            )
        for image in iter_pixels(file):
            progress("Reading projections", len(images) / len(series.frames))
            images.append(panel.binned(image) * slope + intercept)
    return np.array(images, np.float32)


def _facing(air: Array, blank: ImageSeries, scan: ImageSeries) -> Array:
    """The air image nearest in angle to each view, or their mean if they have no angles."""
    with reading(blank.files[0].name):
        theirs, ours = (
            np.array([number(header, "GantryAngle", np.nan) for header, _ in each.frames])
            for each in (blank, scan)
        )
    if not np.ptp(theirs) > 0 or np.isnan(ours).any():
        return np.asarray(air.mean(axis=0))
    if len(theirs) == len(ours) and np.allclose(theirs, ours, atol=0.01):
        return air
    return air[[np.cos(np.radians(theirs - angle)).argmax() for angle in ours]]


def _exposure(series: ImageSeries) -> tuple[float | None, Array | None]:
    """The voltage, and each image's charge. One that states none has that of the one before."""
    kvp, charges = None, []
    with reading(series.files[0].name):
        for header, index in series.frames:
            stated = exposure_of(header, index)
            kvp = kvp or number(stated, "KVP", 0) or None
            current_ma = number(stated, "XRayTubeCurrentInmA", number(stated, "XRayTubeCurrent", 0))
            time_ms = number(stated, "ExposureTimeInms", number(stated, "ExposureTime", 0))
            charges.append(max(current_ma * time_ms / 1000, 0))
    mas, known = np.array(charges), np.flatnonzero(charges)
    if not len(known):
        return kvp, None
    return kvp, mas[known[np.maximum(np.searchsorted(known, range(len(mas)), "right") - 1, 0)]]

"""A pilot of one or two CT localizers."""

import numpy as np
from scipy import ndimage

from ffmservice.core.arrays import Array
from ffmservice.core.errors import InputError
from ffmservice.core.warnings import CodedWarning
from ffmservice.geometry.case import Case
from ffmservice.geometry.grid import Grid, Volume
from ffmservice.geometry.pilot import Pilot, PilotExposure, Radiograph
from ffmservice.geometry.position import room_axes
from ffmservice.geometry.views import ScanGeometry
from ffmservice.intake.dicom.files import DicomFile, joint_digest, reading
from ffmservice.intake.dicom.frames import read_plane
from ffmservice.intake.dicom.pixels import iter_pixels
from ffmservice.intake.dicom.values import number, text
from ffmservice.intake.pilots.settings import PilotSettings, missing
from ffmservice.reconstruction.pilots.body_model import body_model, ray_axis
from ffmservice.reconstruction.pilots.plausibility import check_size

_AIR_PERCENTILE = 3
_STRIP_MM = 8.0
_COLUMNS = 64


def taken(file: DicomFile) -> str:
    """YYYYMMDDHHMMSS, or as much of it as is known."""
    with reading(file.name):
        moments = (
            date + text(file.header, f"{event}Time")[:6]
            for event in ("Acquisition", "Content", "Series", "Study")
            if (date := text(file.header, f"{event}Date"))
        )
        return next(moments, "")


def latest_localizers(files: list[DicomFile]) -> list[DicomFile]:
    """Those of the last examination, newest first."""
    ordered = sorted({file.uid: file for file in files}.values(), key=taken, reverse=True)
    frames = [file.patient.frame_of_reference_uid for file in ordered]
    return [
        file
        for file, frame_uid in zip(ordered, frames, strict=True)
        if frame_uid == frames[0] and taken(file)[:8] == taken(ordered[0])[:8]
    ]


def read_localizers(files: list[DicomFile], settings: PilotSettings, position: str) -> Case:
    """The body model of the newest frontal and lateral image, and the exposure of them all."""
    radiographs = [_radiograph(file, settings) for file in files]
    newest = {ray_axis(each, position): each for each in reversed(radiographs)}
    used = tuple(each for _, each in sorted(newest.items()))
    model = body_model(used, position)
    count = "two localizers" if len(used) == 2 else "one localizer"
    warnings: list[str] = [
        CodedWarning(
            "PILOT_BODY_MODEL",
            f"The patient is a body model made from {count}. The gain and the organ doses "
            "are rough.",
        )
    ]
    warnings += check_size(model.hu)
    if model.calibration != "stated":
        basis = "the two outlines" if model.calibration == "outlines" else "a typical adult's shape"
        warnings.append(
            CodedWarning(
                "LOCALIZER_UNCALIBRATED",
                f"A localizer's values have no unit. From {basis}, one unit was taken for "
                f"{model.water_mm_per_unit:.3g} mm of water. Give your scanner's calibration with "
                "--pilot-set water_mm_per_unit=NUMBER.",
            )
        )
    beams = [
        _exposure(file, each, settings, position, len(files))
        for file, each in zip(files, radiographs, strict=True)
    ]
    exposures = tuple(beam for beam in beams if beam) if all(beams) else ()
    return Case(
        model.hu,
        warnings=tuple(warnings),
        input_digests={"pilot": joint_digest(file.digest for file in files)},
        pilot=Pilot(
            "localizers", radiographs=used, isocenter_mm=settings.isocenter_mm, exposures=exposures
        ),
    )


def _radiograph(file: DicomFile, settings: PilotSettings) -> Radiograph:
    header = file.header
    with reading(file.name):
        plane = read_plane(header)
        slope, table_mm = number(header, "RescaleSlope", 1), number(header, "TableHeight", 0)
        axis_mm = settings.source_axis_mm or number(header, "DistanceSourceToPatient", 0)
        labelled = "mm of water" in f"{file.label} {text(header, 'RescaleType')}".lower()
    values = next(iter_pixels(file)).astype(np.float32) * np.float32(slope)
    smooth = ndimage.uniform_filter(values, max(1, round(_STRIP_MM / plane.spacing_mm.mean())))
    air = np.percentile(smooth, _AIR_PERCENTILE)
    if np.ptp(smooth) <= 0:
        raise InputError("NO_PATIENT", f"The localizer {file.name} is blank. Give another.")
    affine = np.eye(4)
    affine[:3] = np.c_[plane.normal, (plane.axes * plane.spacing_mm[:, None]).T, plane.origin_mm]
    image = Volume(np.asarray(values - air, np.float32)[None], Grid((1, *plane.shape), affine))
    # Some scanners give the height above the floor, or turn the sign.
    table_height_mm = table_mm if 0 < table_mm < 350 else None
    scale = settings.water_mm_per_unit or (1.0 if labelled else None)
    return Radiograph(image, scale, table_height_mm, axis_mm if axis_mm > 0 else None)


def _exposure(
    file: DicomFile, radiograph: Radiograph, settings: PilotSettings, position: str, images: int
) -> PilotExposure | None:
    """A fan that sweeps the image in strips. Files do not say from which side, so both share it."""
    header, grid, axis_mm = file.header, radiograph.image.grid, radiograph.source_axis_mm or 0.0
    with reading(file.name):
        beam_mm = settings.collimation_mm or number(header, "TotalCollimationWidth", 0)
        charge_mas = number(header, "XRayTubeCurrent", 0) * number(header, "ExposureTime", 0) / 1000
        kvp = settings.kvp or number(header, "KVP", 0) or None
    charge_mas = settings.mas / images if settings.mas else charge_mas
    lacking = {
        "Distance Source to Patient": (axis_mm, "source_axis_mm=MM"),
        "Total Collimation Width": (beam_mm, "collimation_mm=MM"),
    }
    needs = {name: setting for name, (value, setting) in lacking.items() if not value > 0}
    if needs and settings.mas:
        raise missing("PILOT_GEOMETRY_MISSING", needs)
    if needs or not charge_mas > 0:
        return None
    along = room_axes(position)[1]
    corners_mm, sideways = grid.corners_mm(), np.cross(along, grid.axes[0])
    length_mm, width_mm = np.ptp(corners_mm @ along), np.ptp(corners_mm @ sideways)
    strips = max(1, round(length_mm / _STRIP_MM))
    levels_mm = ((np.arange(strips) + 0.5) / strips - 0.5) * length_mm
    centers_mm = np.tile(corners_mm.mean(axis=0) + levels_mm[:, None] * along, (2, 1))
    sides: Array = np.repeat([1.0, -1.0], strips)[:, None]
    geometry = ScanGeometry(
        source_mm=centers_mm + sides * axis_mm * np.cross(sideways, along),
        origin_mm=centers_mm,
        u_axis=sides * sideways,
        v_axis=np.tile(along, (2 * strips, 1)),
        u_edges_mm=np.linspace(-0.5, 0.5, _COLUMNS + 1) * width_mm,
        v_edges_mm=np.array([-0.5, 0.5]) * length_mm / strips,
        angle_deg=90 * (1 - sides[:, 0]),
        source_axis_mm=axis_mm,
    )
    # A strip is wider than the beam, and gets as much less charge.
    mas = np.full(2 * strips, charge_mas * beam_mm / length_mm / 2)
    return PilotExposure(geometry, kvp, mas)

"""Scans that need no plan: the protocol's own, a sparse low-dose pilot, and localizers."""

from dataclasses import replace

import numpy as np

from ffmservice.core.arrays import Array, Vector3
from ffmservice.core.errors import InputError
from ffmservice.devices.base import Beam, DeviceSettings
from ffmservice.devices.bowtie import StaticBowtie
from ffmservice.devices.program import Program, protocol_program
from ffmservice.geometry.acquisition import Acquisition
from ffmservice.geometry.grid import Grid, Volume
from ffmservice.geometry.position import room_axes
from ffmservice.geometry.scanner import Scanner
from ffmservice.geometry.views import ScanGeometry
from ffmservice.physics.materials import WATER_PER_MM
from ffmsim.scanner.exposure import Exposure, check_pixel
from ffmsim.scanner.scan import Physics, ProjectedPatient

LOCALIZER_CURRENT_MA, LOCALIZER_MM_PER_S = 30, 100

_MOST_DOSE_SHARE = 10.0
_HELIX_LENGTH_MM = 200.0


def protocol_scan(
    scanner: Scanner,
    isocenter_mm: Vector3,
    position: str,
    dose_share: float = 1.0,
    views: int | None = None,
    length_mm: float | None = None,
) -> Program:
    """The protocol through its bowtie, with `dose_share` of its charge in `views` views a turn.

    The scan is `length_mm` long about the isocentre: by default the whole panel, or 200 mm of
    helix. The tube's least current and pulse are not enforced.
    """
    if not (0 < dose_share <= _MOST_DOSE_SHARE and (length_mm is None or 1 <= length_mm <= 2000)):
        raise InputError(
            "SCAN_INVALID",
            f"Give a dose above 0 and up to {_MOST_DOSE_SHARE:.0%} of the protocol's, and a length "
            "from 1 to 2000 mm.",
        )
    protocol = scanner.protocol
    views = views or protocol.frames
    half_beam_mm = scanner.beam_length_mm / 2
    if protocol.pitch:
        half_mm = (length_mm or _HELIX_LENGTH_MM) / 2 + half_beam_mm
        field_mm, travel_mm = (-half_beam_mm, half_beam_mm), (-half_mm, half_mm)
    else:
        half_mm = length_mm / 2 if length_mm else half_beam_mm
        if half_mm > half_beam_mm:
            raise InputError(
                "SCAN_TOO_LONG",
                f"One turn of {scanner.name} covers {2 * half_beam_mm:.0f} mm. Shorten the scan.",
            )
        field_mm, travel_mm = (-half_mm, half_mm), (0.0, 0.0)
    thinning = protocol.frames / views
    sparse = scanner.with_protocol(
        frames=views, frame_rate_hz=protocol.frame_rate_hz / max(thinning, 1)
    )
    acquisition = Acquisition(sparse, isocenter_mm, position, field_mm, travel_mm)
    program = protocol_program(acquisition, StaticBowtie(DeviceSettings(), sparse))
    factor = dose_share * thinning
    shorter = float(np.clip(factor, scanner.tube.min_pulse_ms / protocol.pulse_ms, 1))
    return replace(
        program,
        current_ma=program.current_ma * factor / shorter,
        pulse_ms=program.pulse_ms * shorter,
    )


def localizer(
    ct: Volume,
    scanner: Scanner,
    isocenter_mm: Vector3,
    position: str,
    angle_deg: float,
    pixel_mm: float = 2.0,
    seed: int = 0,
) -> Volume:
    """The mm of water that a fan from `angle_deg` meets as the couch carries the whole CT through.

    The image is one slice through the isocentre. Its rows run away from the gantry, and only its
    columns are magnified.
    """
    check_pixel(pixel_mm)
    across, along, up = room_axes(position)
    cos, sin = np.cos(np.radians(angle_deg)), np.sin(np.radians(angle_deg))
    towards_source, u_axis = sin * across + cos * up, cos * across - sin * up
    heights_mm = (ct.grid.corners_mm() - isocenter_mm) @ along
    rows = max(2, int(np.ptp(heights_mm) / pixel_mm))
    columns = int(scanner.field_of_view_mm / pixel_mm)
    middle = isocenter_mm + (heights_mm.min() + heights_mm.max()) / 2 * along
    grid = Grid.centered((1, rows, columns), pixel_mm, middle, [-towards_source, -along, u_axis])
    centers = grid.to_patient([(0, row, (columns - 1) / 2) for row in range(rows)])
    sources = centers + scanner.source_axis_mm * towards_source
    size_mm = pixel_mm * scanner.magnification

    def repeated(axis: Array) -> Array:
        return np.tile(axis, (rows, 1))

    geometry = ScanGeometry(
        source_mm=sources,
        origin_mm=sources - scanner.source_detector_mm * towards_source,
        u_axis=repeated(u_axis),
        v_axis=repeated(along),
        u_edges_mm=(np.arange(columns + 1) - columns / 2) * size_mm,
        v_edges_mm=np.array([-0.5, 0.5]) * size_mm,
        angle_deg=np.full(rows, angle_deg),
        source_axis_mm=scanner.source_axis_mm,
    )
    bowtie = StaticBowtie(DeviceSettings(), scanner)
    levels = bowtie.levels(np.zeros((rows, 0)), Beam.of(geometry)).astype(np.float32)
    mas = np.full(rows, LOCALIZER_CURRENT_MA * pixel_mm / LOCALIZER_MM_PER_S)
    exposure = Exposure(bowtie, geometry, mas, np.ones(rows), levels)
    scan = ProjectedPatient(ct, geometry).expose(exposure, Physics(scatter=False))
    water_mm = scan.line_integrals(scan.readings((seed, round(angle_deg) % 360))) / WATER_PER_MM
    return Volume(water_mm.transpose(1, 0, 2), grid)

"""Line integrals against analytic values, on rays worked out from docs/conventions.md alone."""

import numpy as np
import pytest

from ffmservice.geometry.grid import Grid
from ffmservice.projection.projector import Projector
from tests.projection.scans import ISOCENTER_MM, KINDS, acquisition, blob_integrals, blobs_on

ROOM_AXES = {
    "HFS": "+x +z -y",
    "HFP": "-x +z +y",
    "FFS": "-x -z -y",
    "FFP": "+x -z +y",
    "HFDR": "+y +z +x",
    "HFDL": "-y +z -x",
    "FFDR": "-y -z +x",
    "FFDL": "+y -z -x",
}
COLUMNS = 40


def documented_rays(scan, frames, rows):
    """The sources and the bins' centres, in patient coordinates."""
    scanner, protocol, detector = scan.scanner, scan.scanner.protocol, scan.scanner.detector
    axis_mm, detector_mm = scanner.source_axis_mm, scanner.source_detector_mm
    theta = np.radians(
        protocol.start_angle_deg + (frames + 0.5) * protocol.arc_deg / protocol.frames
    )
    outwards = np.stack([np.sin(theta), 0 * theta, np.cos(theta)], axis=-1)[:, None, None]
    u_axis = np.stack([np.cos(theta), 0 * theta, -np.sin(theta)], axis=-1)[:, None, None]
    width_mm = detector.columns * detector.column_pitch_mm
    u = (detector.offset_mm + width_mm * ((np.arange(COLUMNS) + 0.5) / COLUMNS - 0.5))[:, None]
    v = np.interp(np.arange(rows) + 0.5, [0, rows], scan.field_mm) * detector_mm / axis_mm
    source = axis_mm * outwards
    if detector.curved:
        fan = u / detector_mm
        ends = source + detector_mm * (np.sin(fan) * u_axis - np.cos(fan) * outwards)
    else:
        ends = source - detector_mm * outwards + u * u_axis
    ends = ends + v[:, None, None] * [0, 1, 0]

    tilt = np.radians(protocol.tilt_deg)
    couch_mm = np.interp(frames + 0.5, [0, scan.frame_count], scan.travel_mm)[:, None, None]

    def in_patient(points):
        x, y, z = np.moveaxis(points, -1, 0)
        y, z = y * np.cos(tilt) - z * np.sin(tilt), y * np.sin(tilt) + z * np.cos(tilt)
        result = np.zeros(points.shape)
        axes = ROOM_AXES[scan.patient_position].split()
        for (sign, name), along in zip(axes, (x, y - couch_mm, z), strict=True):
            result[..., "xyz".index(name)] = along if sign == "+" else -along
        return result + ISOCENTER_MM

    return in_patient(source), in_patient(ends)


def check_line_integrals(scan, axes):
    frames = np.arange(0, scan.frame_count, scan.frame_count // 11)
    geometry = scan.geometry(frames)
    rows = min(7, geometry.shape[1])
    grid = Grid.centered((54, 66, 80), (3.0, 2.5, 2.2), (-3, 4, 0), axes)
    expected = blob_integrals(*documented_rays(scan, frames, rows))
    found = Projector(grid, geometry.rebinned(rows, COLUMNS)).forward(blobs_on(grid))
    assert expected.max() > 25
    # Linear interpolation errs by up to (voxel / width)² / 8 along each of two axes.
    np.testing.assert_allclose(found, expected, atol=0.01 * expected.max())


@pytest.mark.parametrize("position", ROOM_AXES)
@pytest.mark.parametrize("kind", ["half-fan", "tilted helix"])
def test_every_patient_position(kind, position):
    scan = acquisition(kind, position)
    check_line_integrals(scan, scan.grid_axes)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("grid_follows", ["the orbit", "the patient"])
def test_every_kind_of_scan(kind, grid_follows):
    scan = acquisition(kind, "FFS")
    check_line_integrals(scan, scan.grid_axes if grid_follows == "the orbit" else np.eye(3)[::-1])


def test_one_row_through_one_slice_is_the_2d_case():
    scan = acquisition("fan")
    frames = np.arange(0, scan.frame_count, 50)
    grid = Grid.centered((1, 90, 100), 2.0, ISOCENTER_MM, scan.grid_axes)
    found = Projector(grid, scan.geometry(frames).rebinned(1, COLUMNS)).forward(blobs_on(grid))
    expected = blob_integrals(*documented_rays(scan, frames, 1))
    np.testing.assert_allclose(found, expected, atol=0.005 * expected.max())

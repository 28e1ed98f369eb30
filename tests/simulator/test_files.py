"""What the simulator writes, judged by dciodvfy and RTK."""

import json
import subprocess

import numpy as np
import pydicom
import pytest
import SimpleITK
from scipy import ndimage

from ffmservice.geometry.grid import Grid, Volume
from ffmservice.geometry.position import room_axes
from ffmservice.geometry.resampling import resample
from ffmservice.geometry.scanner import scanner_preset
from ffmsim.phantoms import PHANTOMS, phantom
from ffmsim.scanner.imaging import hounsfield
from ffmsim.scanner.protocols import protocol_scan
from ffmsim.scanner.session import Session
from ffmsim.scanner.subject import Setup
from tests import support


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    folder, case = tmp_path_factory.mktemp("scan"), phantom("head", 5, "FFS")
    isocenter, scanner = case.isocenters[0].position_mm, scanner_preset("truebeam-thorax")
    session = Session(case, isocenter, Setup(shift_mm=(6, -4, 3), rotation_deg=(0, 0, 5)))
    program = protocol_scan(scanner, isocenter, "FFS", 0.1, 40, 60)
    session.write_scan(program, folder, pixel_mm=6, register=True)
    session.write_localizers(scanner, folder / "localizers", 4)
    tilted = scanner_preset("truebeam-head").with_protocol(arc_deg=360, pitch=1, tilt_deg=10)
    helix = protocol_scan(tilted, isocenter, "FFS", 0.1, 16, 40)
    session.write_scan(helix, folder / "helix", pixel_mm=10)
    return folder


@pytest.mark.parametrize(
    "name",
    [
        "ct/CT.0002.dcm",
        "planning-ct/CT.0001.dcm",
        "planning-ct/RS.dcm",
        "projections/RI.0007.dcm",
        "air/RI.0001.dcm",
        "localizers/lateral.dcm",
        "localizers/frontal.dcm",
        "REG.dcm",
        "helix/ct/CT.0001.dcm",
        "helix/ct/RS.dcm",
        "helix/projections/RI.0018.dcm",
    ],
)
def test_dciodvfy_finds_no_error(written, name):
    result = subprocess.run(
        [support.tool("dciodvfy"), written / name], capture_output=True, text=True
    )
    assert "Error" not in result.stderr, result.stderr
    assert result.returncode == 0


def test_rt_images_hold_the_stack_with_its_rows_turned_over(written):
    stack = SimpleITK.GetArrayFromImage(SimpleITK.ReadImage(written / "rtk/projections.mha"))
    image = pydicom.dcmread(written / "projections/RI.0007.dcm")
    slope = float(image.RescaleSlope)
    np.testing.assert_allclose(image.pixel_array[::-1] * slope, stack[6], atol=slope)
    assert image.GantryAngle == pytest.approx((90 + 6.5 * 9) % 360)
    assert list(image.XRayImageReceptorTranslation) == [160, 0, -500]
    exposure = image.ExposureSequence[0]
    total_mas = 40 * exposure.XRayTubeCurrentInmA * exposure.ExposureTimeInms / 1000
    assert total_mas == pytest.approx(json.loads((written / "scan.json").read_text())["total_mas"])


def test_a_localizer_is_later_than_the_planning_ct_and_states_its_exposure(written):
    image = pydicom.dcmread(written / "localizers/frontal.dcm")
    assert (
        image.AcquisitionDate > pydicom.dcmread(written / "planning-ct/CT.0001.dcm").AcquisitionDate
    )
    mas = image.XRayTubeCurrent * image.ExposureTime / 1000
    assert (mas / (image.Rows * 4), image.TotalCollimationWidth) == pytest.approx((0.3, 4))


def test_the_registration_takes_the_planning_ct_to_the_scan(written):
    registration = pydicom.dcmread(written / "REG.dcm")
    planned = pydicom.dcmread(written / "planning-ct/CT.0001.dcm").FrameOfReferenceUID
    assert registration.FrameOfReferenceUID != planned
    (moving,) = (i for i in registration.RegistrationSequence if i.FrameOfReferenceUID == planned)
    matrix = moving.MatrixRegistrationSequence[0].MatrixSequence[0]
    isocenter = phantom("head", 20, "FFS").isocenters[0].position_mm
    moved = np.reshape(matrix.FrameOfReferenceTransformationMatrix, (4, 4)) @ (*isocenter, 1)
    np.testing.assert_allclose(moved[:3] - isocenter, (-6, -3, 4), atol=1e-6)


@pytest.mark.parametrize("name", PHANTOMS)
def test_a_phantom_is_the_same_in_any_position_and_unlike_its_mirror_image(name):
    supine, other = phantom(name, 5, couch=False), phantom(name, (6, 4, 5), "FFDL", couch=False)
    target, turned = (next(s for s in c.structures if s.name == "PTV") for c in (supine, other))
    assert turned.volume_cc == pytest.approx(target.volume_cc, rel=0.01)
    for structure in (target, turned):
        coverage = structure.coverage
        middle = coverage.values.ravel() @ coverage.grid.centers_mm().reshape(-1, 3)
        np.testing.assert_allclose(
            middle / coverage.values.sum(), supine.isocenters[0].position_mm, atol=0.2
        )
    assert np.abs(supine.ct.values - supine.ct.values[..., ::-1]).max() > 30


def test_a_targets_volume_is_the_ellipsoids():
    target = next(s for s in phantom("thorax", 4).structures if s.name == "PTV")
    assert target.volume_cc == pytest.approx(4 / 3 * np.pi * 23 * 21 * 26 / 1000, rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("preset", "position", "tilt_deg"),
    [("truebeam-thorax", "HFS", 0), ("truebeam-head", "FFP", 12)],
)
def test_rtk_reconstructs_the_unmirrored_phantom(tmp_path, preset, position, tilt_deg):
    itk = support.module("itk")
    from itk import RTK as rtk

    case = phantom("shepp-logan", 3, position)
    isocenter = (10.0, -20.0, 20.0)
    scanner = scanner_preset(preset).with_protocol(tilt_deg=tilt_deg, arc_deg=360)
    program = protocol_scan(scanner, isocenter, position, views=120)
    Session(case, isocenter).write_scan(program, tmp_path, ["rtk"], pixel_mm=3)

    image_type = itk.Image[itk.F, 3]
    geometry = rtk.read_geometry(str(tmp_path / "rtk/geometry.xml"))
    displaced = rtk.DisplacedDetectorImageFilter[image_type].New()
    displaced.SetInput(itk.imread(str(tmp_path / "rtk/line_integrals.mha"), itk.F))
    displaced.SetGeometry(geometry)
    empty = itk.image_from_array(np.zeros((40, 20, 40), np.float32))
    empty.SetSpacing([4.0] * 3)
    empty.SetOrigin([-78.0, -38.0, -78.0])
    feldkamp = rtk.FDKConeBeamReconstructionFilter[image_type].New()
    feldkamp.SetInput(0, empty)
    feldkamp.SetInput(1, displaced.GetOutput())
    feldkamp.SetGeometry(geometry)
    feldkamp.Update()
    hu = hounsfield(itk.array_from_image(feldkamp.GetOutput()))

    grid = Grid.centered(hu.shape, 4.0, isocenter, room_axes(position)[::-1])
    truth = resample(case.ct, grid, -1000)
    brain = ndimage.binary_erosion(np.abs(truth) < 250, iterations=2)

    def error(ct):
        return np.std((hu - resample(ct, grid, -1000))[brain])

    assert error(case.ct) < 20
    assert abs(np.mean((hu - truth)[brain])) < 30
    for axis in range(3):
        assert error(Volume(np.flip(case.ct.values, axis), case.ct.grid)) > 1.5 * error(case.ct)

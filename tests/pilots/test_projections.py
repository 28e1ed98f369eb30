"""Raw projections, from files that the simulator had no part in."""

import numpy as np
import pytest
from pydicom.dataset import Dataset

from ffmservice.core.errors import InputError
from ffmservice.intake.inspection import inspect_inputs
from ffmservice.intake.reader import read_case
from ffmservice.intake.selection import Selection
from tests import support
from tests.pilots import rig
from tests.pilots.rig import TURN, Scan, write_stack


def read(folder, position=None, **settings):
    return read_case([folder], Selection(patient_position=position, pilot=settings))


def refusal(folder, position=None, **settings):
    with pytest.raises(InputError) as caught:
        read(folder, position, **settings)
    return caught.value


@pytest.mark.slow
@pytest.mark.parametrize(
    "scan",
    [
        Scan(TURN),
        Scan(np.arange(60) * -6.0, offset_mm=-100, columns=44),
        Scan(100 - np.arange(30) * 7.0, offset_mm=3, position="FFP"),
        Scan(np.arange(216) / 0.6, columns=144, rows=24, pitch_mm=(6.0, 3.0)),
    ],
    ids=["full fan", "half fan", "short arc, calibration offset, prone", "dense"],
)
def test_rt_images_give_the_unmirrored_phantom(tmp_path, scan):
    case = read(scan.write(tmp_path))
    rig.assert_is_the_phantom(case.ct)
    (warning,) = case.warnings
    assert case.patient.position == scan.position and "source_angle_offset_deg" in warning
    assert case.isocenters[0].position_mm == tuple(rig.ISOCENTER)
    assert case.pilot.exposures[0].mas.sum() == pytest.approx(0.1 * len(scan.angles_deg))


def test_zero_counts_are_counted_and_do_not_bias_the_body(tmp_path):
    case = read(Scan(np.arange(90) * 4.0).write(tmp_path, air=500))
    assert np.isfinite(case.ct.values).all() and "had no counts" in case.warnings[0]
    assert abs(rig.mean_hu(case.ct, (20, -25, 225), 30)) < 100
    assert rig.mean_hu(case.ct, rig.CAVITY[0]) < -600


def test_a_body_wider_than_the_field_is_completed_with_a_warning(tmp_path):
    case = read(Scan(TURN, columns=36).write(tmp_path))
    assert "truncated" in case.warnings[0]
    assert abs(rig.mean_hu(case.ct, rig.BODY[0], 20)) < 120
    assert rig.mean_hu(case.ct, (102, -25, 250)) > -400  # 18 mm outside the field


def test_one_multi_frame_file_on_a_turned_receptor(tmp_path):
    scan = Scan(TURN - 90, pitch_mm=(5.5, 6.0))
    counts = np.rot90(30000 * np.exp(-Scan(TURN).projections()), -1, (1, 2))
    frames = [Dataset() for _ in TURN]
    for index, frame in enumerate(frames):
        frame.ReferencedFrameNumber, frame.GantryAngle = index + 1, scan.angles_deg[index] % 360
    turned = {
        "ExposureSequence": frames,
        "XRayImageReceptorAngle": 90,
        "ImagePlanePixelSpacing": [6.0, 5.5],
        "RTImagePosition": [-15.5 * 5.5, 35.5 * 6],
    }
    rig.save(scan.images([counts], **turned), tmp_path)
    case = read(tmp_path, air_counts=30000, source_angle_offset_deg=90)
    rig.assert_is_the_phantom(case.ct)
    assert case.pilot.dose_unknown


def test_missing_geometry_is_asked_for_all_at_once_and_then_used(tmp_path):
    tags = "GantryAngle RadiationMachineSAD RTImageSID IsocenterPosition RTImagePosition"
    scan = Scan(TURN, offset_mm=100, columns=44)
    scan.write(tmp_path, **dict.fromkeys(tags.split()))
    given = {
        "angles_deg": "173,523",
        "source_axis_mm": 1000,
        "source_detector_mm": 1500,
        "isocenter_mm": "12,−30,250",
        "detector_offset_mm": "100,0",
    }
    error = refusal(tmp_path)
    assert all(f"--pilot-set {key}=" in error.message for key in given)
    assert inspect_inputs([tmp_path])["obstacle"]["reason"] == "PILOT_GEOMETRY_MISSING"
    rig.assert_is_the_phantom(read(tmp_path, **given).ct)


@pytest.mark.parametrize(
    ("scan", "changes", "settings", "reason"),
    [
        (Scan(np.arange(20) * 8.0), {}, {}, "ARC_TOO_SHORT"),
        (Scan(np.arange(22) * 10.0, offset_mm=100, columns=44), {}, {}, "ARC_TOO_SHORT"),
        (Scan(TURN), {"GantryAngle": 90}, {}, "ARC_TOO_SHORT"),
        (Scan(np.r_[0:100:10, 180:280:10] * 1.0), {}, {}, "PROJECTIONS_MISSING"),
        (Scan(TURN), {"PixelIntensityRelationship": "LOG"}, {}, "PIXEL_MEANING_MISSING"),
        (Scan(TURN), {}, {"pixels": "line-integrals"}, "PIXELS_NOT_LINE_INTEGRALS"),
        (Scan(TURN), {}, {"air_counts": 100}, "AIR_REFERENCE_INVALID"),
        (Scan(TURN), {"RTImageSID": 150}, {}, "PILOT_GEOMETRY_INVALID"),
        (Scan(TURN), {"PatientPosition": None}, {}, "PATIENT_POSITION_MISSING"),
        (Scan(TURN[:5]), {}, {}, "NO_CT"),
    ],
)
def test_what_cannot_be_reconstructed_is_refused(tmp_path, scan, changes, settings, reason):
    assert refusal(scan.write(tmp_path, **changes), **settings).reason == reason


def test_counts_need_an_air_reference(tmp_path):
    scan = Scan(TURN)
    rig.save(scan.images(1000 * np.exp(-scan.projections())), tmp_path)
    assert refusal(tmp_path).reason == "AIR_REFERENCE_MISSING"


@pytest.fixture
def stack(tmp_path):
    """Half-fan line integrals, and their geometry."""
    scan = Scan(TURN, offset_mm=100, columns=44)
    scan.write_rtk(tmp_path, "scan.mha")
    return scan.projections()[:, ::-1]


PLACED = {"position": "HFS", "isocenter_mm": tuple(rig.ISOCENTER)}


def test_a_stack_asks_for_what_it_cannot_know(tmp_path, stack):
    assert "--patient-position" in refusal(tmp_path).message
    assert "--pilot-set isocenter_mm=" in refusal(tmp_path, "HFS").message
    assert "--pilot-set pixels=" in refusal(tmp_path, **PLACED).message
    rig.assert_is_the_phantom(read(tmp_path, **PLACED, pixels="line-integrals").ct)


def test_a_stack_of_counts_with_a_flat_air_image_and_windows_text(tmp_path, stack):
    bowtie = np.tile(np.linspace(9000, 2000, 44), (32, 1))
    write_stack(bowtie * np.exp(-stack), tmp_path / "scan.mha")
    write_stack(bowtie, tmp_path / "flood.nrrd")
    path = tmp_path / "geometry.xml"
    path.write_text(path.read_text(), encoding="utf-16", newline="\r\n")
    rig.assert_is_the_phantom(read(tmp_path, **PLACED).ct)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        (
            "<SourceToIsocenterDistance>1000</SourceToIsocenterDistance>",
            "",
            "does not state Source",
        ),
        (">1500<", ">0<", "parallel"),
        (">1500<", ">nan<", "is 'nan'"),
        ('version="3"', 'version="4"', "version 4"),
        ("</RTKThreeDCircularGeometry>", "", "well-formed"),
        ("<Projection><GantryAngle>173.0</GantryAngle></Projection>", "", "35 projections"),
        ("</Projection>", f"<Matrix>{'1 ' * 12}</Matrix></Projection>", "contradicts"),
    ],
)
def test_a_faulty_geometry_file_is_refused_by_its_fault(tmp_path, stack, old, new, cause):
    path = tmp_path / "geometry.xml"
    path.write_text(path.read_text().replace(old, new))
    assert cause in refusal(tmp_path, **PLACED, pixels="line-integrals").message


def test_a_stack_without_a_geometry_asks_for_one(tmp_path, stack):
    (tmp_path / "geometry.xml").write_text("")
    assert "RTK writes" in refusal(tmp_path, **PLACED).message
    (tmp_path / "geometry.xml").unlink()
    assert "RTK writes" in refusal(tmp_path, **PLACED, pixels="line-integrals").message


def test_infinite_line_integrals_are_refused(tmp_path, stack):
    stack[3, 4, 5] = np.inf
    write_stack(stack, tmp_path / "scan.mha")
    assert refusal(tmp_path, **PLACED, pixels="line-integrals").reason == "IMAGE_NOT_FINITE"


@pytest.mark.slow  # importing ITK takes half a minute
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_rtks_own_geometry_with_a_tilt_flex_and_source_offsets(tmp_path):
    rtk = support.module("itk").RTK
    geometry, flex = rtk.ThreeDCircularProjectionGeometry.New(), np.random.default_rng(0)
    u, v = np.meshgrid((np.arange(72) - 35.5) * 6.0, (np.arange(44) - 21.5) * 5.5)
    on_panel, views = np.stack([u, v, 0 * u, 1 + 0 * u], axis=-1), []
    for view, angle in enumerate(TURN):
        geometry.AddProjection(1000, 1500, angle, *flex.normal((8, -6), 2).tolist(), 2, 3, 4, -5)
        matrix = geometry.GetProjectionCoordinatesToFixedSystemMatrix(view)
        pixels = on_panel @ support.module("itk").array_from_matrix(matrix)[:3].T
        source = np.array(list(geometry.GetSourcePosition(view))[:3])
        views.append(
            rig.line_integrals(*(rig.ISOCENTER + at @ rig.ROOMS["HFS"] for at in (source, pixels)))
        )
    rtk.write_geometry(geometry, str(tmp_path / "rtk.xml"))
    write_stack(np.array(views), tmp_path / "line_integrals.mhd")
    rig.assert_is_the_phantom(read(tmp_path, **PLACED).ct)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_rtks_own_geometry_for_a_detector_whose_columns_run_down(tmp_path):
    itk = support.module("itk")
    geometry = itk.RTK.ThreeDCircularProjectionGeometry.New()
    for sin, cos in zip(np.sin(np.radians(TURN)), np.cos(np.radians(TURN)), strict=True):
        source, detector = (itk.Point[itk.D, 3]([mm * sin, 0, mm * cos]) for mm in (1000, -500))
        row, column = (itk.Vector[itk.D, 3](each) for each in ([cos, 0, -sin], [0, -1, 0]))
        geometry.AddProjection(source, detector, row, column)
    assert max(geometry.GetSourceToIsocenterDistances()) < 0
    itk.RTK.write_geometry(geometry, str(tmp_path / "rtk.xml"))
    write_stack(Scan(TURN).projections(), tmp_path / "line_integrals.mha")
    rig.assert_is_the_phantom(read(tmp_path, **PLACED).ct)

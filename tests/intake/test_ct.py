"""CT series of every geometry and encoding, against the analytic values they were made from."""

import copy

import numpy as np
import pytest
from pydicom import uid

from ffmservice.geometry.grid import Grid, Volume
from ffmservice.intake.quality import image_warnings
from tests.intake import clinic
from tests.intake.clinic import ct_series, ramp, read, refused, warned

TILT = np.radians(20)
TILTED = ((1, 0, 0), (0, np.cos(TILT), -np.sin(TILT)))


def assert_is_ramp(case, reach_mm=np.inf):
    centers = case.ct.grid.centers_mm()
    near = np.linalg.norm(centers, axis=-1) < reach_mm
    assert near.sum() > 500
    assert case.ct.values.dtype == np.float32
    np.testing.assert_allclose(case.ct.values[near], ramp(centers)[near], atol=0.06)
    np.testing.assert_allclose(case.ct.grid.axes @ case.ct.grid.axes.T, np.eye(3), atol=1e-6)


@pytest.mark.parametrize(
    ("position", "directions"),
    [
        ("HFS", ((1, 0, 0), (0, 1, 0))),
        ("FFS", ((-1, 0, 0), (0, 1, 0))),
        ("HFP", ((-1, 0, 0), (0, -1, 0))),
        ("FFP", ((1, 0, 0), (0, -1, 0))),
        ("HFDL", ((0, -1, 0), (1, 0, 0))),
        ("HFDR", ((0, 1, 0), (-1, 0, 0))),
        ("FFDL", ((0, 1, 0), (1, 0, 0))),
        ("FFDR", ((0, -1, 0), (-1, 0, 0))),
        ("HFS", ((0, 1, 0), (0, 0, -1))),
        ("HFS", clinic.rigid()[:2, :3]),
    ],
)
def test_every_position_and_orientation_puts_each_voxel_in_its_place(
    tmp_path, position, directions
):
    images = ct_series(directions=directions, PatientPosition=position, InstanceNumber=1)
    case = read(tmp_path, images, clinic.rtstruct(images))
    assert case.patient.position == position
    assert case.ct.grid.shape == (9, 24, 30)
    np.testing.assert_allclose(case.ct.grid.spacing_mm, (3, 2.5, 2), atol=1e-5)
    assert_is_ramp(case)
    (box,) = case.structures
    assert box.volume_cc == pytest.approx(clinic.BOX_CC, rel=0.002)
    np.testing.assert_allclose(clinic.centroid_mm(box), clinic.BOX_CENTER_MM, atol=0.02)


@pytest.mark.parametrize(
    ("geometry", "warning"),
    [
        ({"directions": TILTED, "step": (0, 0, 1), "GantryDetectorTilt": 0}, "sheared by 20.0°"),
        ({"step": (0.3, -0.2, 1)}, "sheared"),
        ({"depths_mm": [-12, -8, -4, -2, 0, 2, 4, 8, 12]}, "uneven"),
        ({"depths_mm": [-12, -9, -6, 0, 3, 6, 9]}, "widest after slice 3"),
        ({"depths_mm": [-12, -7, -3, 0, 5, 9], "directions": TILTED, "step": (0, 0, 1)}, "uneven"),
    ],
)
def test_sheared_and_uneven_stacks_are_resampled_openly(tmp_path, geometry, warning):
    case = read(tmp_path, ct_series(**geometry))
    assert_is_ramp(case, reach_mm=20)
    assert warned(case, warning)


def test_rounded_positions_are_not_taken_for_uneven_spacing(tmp_path):
    case = read(tmp_path, ct_series(np.round(np.arange(12) * 0.625, 1)))
    assert case.ct.grid.shape[0] == 12
    assert not warned(case, "resampled")


def test_a_wide_gap_is_refused(tmp_path):
    message = refused("SLICES_MISSING", tmp_path, ct_series([0, 3, 6, 36, 39]))
    assert "30 mm after slice 3" in message


def test_each_slice_has_its_own_rescale_and_acquisition_number(tmp_path):
    images = ct_series()
    for index, image in enumerate(images[::2]):
        stored = (image.pixel_array.astype(int) - 12000 - index) * 2
        clinic.set_pixels(image, stored.astype("<i2"))
        image.RescaleSlope, image.RescaleIntercept = 0.05, f"{176 + index / 10:.1f}"
        image.AcquisitionNumber = index
    assert_is_ramp(read(tmp_path, images))


@pytest.mark.parametrize(("vr", "value"), [("US", 63536), ("SS", -2000)])
def test_padding_becomes_air_but_tissue_of_that_value_stays(tmp_path, vr, value):
    images = ct_series()
    for image in images:
        stored = image.pixel_array.copy()
        stored[:, :3] = stored[:, -2:] = stored[10, 10] = 63536
        stored[0] = 63540
        clinic.set_pixels(image, stored)
        image.add_new("PixelPaddingValue", vr, value)
        image.add_new("PixelPaddingRangeLimit", vr, value + 5)
    values = read(tmp_path, images).ct.values
    assert (values[:, :, :3] == -1000).all() and (values[:, :, -2:] == -1000).all()
    assert (values[:, 0] == -1000).all()
    assert values[:, 10, 10] == pytest.approx(5329.6)


def test_values_below_air_are_air(tmp_path):
    images = ct_series(field=lambda points: np.full(points.shape[:2], -1024))
    assert (read(tmp_path, images).ct.values == -1000).all()


def test_localizers_reference_pictures_and_copies_are_left_out(tmp_path):
    images = ct_series()
    series_uid = images[0].SeriesInstanceUID
    sideways = {"directions": ((0, 1, 0), (0, 0, -1)), "SeriesInstanceUID": series_uid}
    (localizer,), (picture,) = ct_series([0], **sideways), ct_series([5], **sideways)
    localizer.ImageType = ["ORIGINAL", "PRIMARY", "LOCALIZER"]
    renamed = copy.deepcopy(images[4])
    renamed.SOPInstanceUID = clinic.new_uid()
    renamed.compress(uid.RLELossless, generate_instance_uid=False)
    case = read(tmp_path, images, localizer, picture, images[2], renamed)
    assert case.ct.grid.shape[0] == 9
    assert_is_ramp(case)
    assert warned(case, "2 duplicate images") and warned(case, "1 images of")


def test_different_images_at_one_position_are_refused(tmp_path):
    images = ct_series()
    other = ct_series(
        [3], field=lambda p: ramp(p) + 9, SeriesInstanceUID=images[0].SeriesInstanceUID
    )
    assert "(-29, -28.75, 3)" in refused("POSITION_REPEATED", tmp_path, images, other)


def test_the_phases_of_one_series_are_offered_as_series(tmp_path):
    shared = {"SeriesInstanceUID": "1.2.3.9"}
    first = ct_series(field=lambda p: ramp(p) + 9, AcquisitionNumber=1, **shared)
    refused("SERIES_AMBIGUOUS", tmp_path, first, ct_series(AcquisitionNumber=2, **shared))
    assert_is_ramp(read(tmp_path, series="2"))


@pytest.mark.parametrize("syntax", [None, uid.JPEGLSLossless])
def test_enhanced_ct(tmp_path, syntax):
    images = ct_series(directions=TILTED)
    enhanced = clinic.enhanced_ct(images[1::2] + images[::2])
    if syntax:
        enhanced.compress(syntax)
    assert_is_ramp(read(tmp_path, enhanced))


@pytest.mark.parametrize("implicit", [True, False])
def test_files_without_preamble_or_meta(tmp_path, implicit):
    images = ct_series()
    for index, dataset in enumerate([*images, clinic.rtstruct(images)]):
        del dataset.file_meta
        dataset.save_as(tmp_path / str(index), implicit_vr=implicit, little_endian=True)
    case = read(tmp_path)
    assert_is_ramp(case)
    assert case.structures[0].volume_cc == pytest.approx(clinic.BOX_CC, rel=0.002)


def test_values_that_are_not_hu_are_refused(tmp_path):
    assert "MGML" in refused("NOT_HOUNSFIELD", tmp_path / "a", ct_series(RescaleType="MGML"))
    images = ct_series()
    del images[3].RescaleIntercept
    assert "Rescale Intercept is missing" in refused("FILE_DAMAGED", tmp_path / "b", images)


@pytest.mark.parametrize(("unit", "odd"), [("Houndsfield Unit", False), ("Normal", True)])
def test_an_original_image_is_in_hu_whatever_its_exporter_calls_that(tmp_path, unit, odd):
    case = read(tmp_path, ct_series(RescaleType=unit))
    np.testing.assert_allclose(case.ct.values, ramp(case.ct.grid.centers_mm()), atol=0.06)
    assert warned(case, "Rescale Type") == odd


def test_a_dose_report_stored_as_ct_is_passed_over_but_a_slice_without_a_place_is_not(tmp_path):
    (picture,) = ct_series([0])
    del picture.ImagePositionPatient, picture.ImageOrientationPatient
    assert "is missing" in refused("FILE_DAMAGED", tmp_path / "a", ct_series(), picture)
    picture.ImageType = ["DERIVED", "SECONDARY", "SCREEN SAVE"]
    assert read(tmp_path / "b", ct_series(), picture).ct.grid.shape == (9, *clinic.SHAPE)


def test_slices_that_each_have_a_frame_of_their_own_are_refused_for_that(tmp_path):
    images = ct_series()
    for image in images:
        image.FrameOfReferenceUID = clinic.new_uid()
    assert "9 images, but no two share" in refused("TOO_FEW_SLICES", tmp_path, images)


@pytest.mark.parametrize(
    ("stated", "used", "warning"),
    [("", "FFS", "the RT plan's FFS was used"), ("HFS", "HFS", "lie FFS, but the pilot HFS")],
)
def test_the_rt_plans_patient_position_fills_a_gap_or_is_warned_of(tmp_path, stated, used, warning):
    images = ct_series(PatientPosition=stated)
    structures, setup = clinic.rtstruct(images), [clinic.item(PatientPosition="FFS")]
    plan = clinic.rt_plan(structures, {"A": (1, 2, 3)}, PatientSetupSequence=setup)
    case = read(tmp_path, images, structures, plan)
    assert case.patient.position == used and warned(case, warning)


def test_a_missing_patient_position_is_asked_for(tmp_path):
    message = refused("PATIENT_POSITION_MISSING", tmp_path, ct_series(PatientPosition=""))
    assert "--patient-position" in message
    assert read(tmp_path, patient_position="ffp").patient.position == "FFP"


def body(half_width_mm, field_mm, metal=False):
    """A noise-free ellipse of water over a thin couch, seen through a round field."""
    grid = Grid.centered((4, 200, 250), (3, 2, 2))
    x, y, _ = np.moveaxis(grid.centers_mm(), -1, 0)
    inside = ((x / half_width_mm) ** 2 + (y / 90) ** 2 < 1) | (np.abs(y - 105) < 5)
    values = np.where(inside & (np.hypot(x, y) < field_mm / 2), 0, -1000).astype(np.float32)
    values[1, 100:103, 125:128] += 3071 * metal
    return Volume(values, grid)


@pytest.mark.parametrize(
    ("ct", "stated_mm", "cut"),
    [
        (body(170, 500), 500, False),
        (body(170, 380), 380, False),
        (body(170, 2000), 0, False),
        (body(170, 300), 300, True),
        (body(300, 500), 0, True),
        (body(300, 2000), 500, True),
    ],
)
def test_a_body_cut_off_by_the_field_of_view_is_noticed(ct, stated_mm, cut):
    assert ["cut off" in warning for warning in image_warnings(ct, stated_mm, "CT")] == [True] * cut


def test_metal_is_noticed():
    (warning,) = image_warnings(body(170, 500, metal=True), 500, "CT")
    assert "metal: 0.11 cc" in warning

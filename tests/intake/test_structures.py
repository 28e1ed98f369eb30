"""Contours and segmentations, against areas and centres worked out by hand."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydicom import dcmread, uid

from ffmservice.intake.contours import fill, sort_loops
from ffmservice.intake.dicom.values import numbers
from ffmservice.intake.slabs import Slicing, VoxelBudget
from tests.intake import clinic
from tests.intake.clinic import by_name, ct_series, read, rectangle, refused, rtstruct, warned

OUTER = rectangle(0, (-20, 20), (-15, 15))
HOLE = rectangle(0, (-10, 10), (-8, 8))
ISLAND = rectangle(0, (-3, 3), (-2, 2))


def structure(tmp_path, loops, images=None):
    images = images or ct_series()
    case = read(tmp_path, images, rtstruct(images, {"A": loops}))
    return case.structures[0], case


def filled_cc(found):
    return found.coverage.values.sum() * found.coverage.grid.voxel_volume_mm3 / 1000


def circle(radius_mm, count, z_mm=0.0):
    angles = np.linspace(0, 2 * np.pi, count, endpoint=False)
    return np.c_[radius_mm * np.cos(angles), radius_mm * np.sin(angles), np.full(count, z_mm)]


@pytest.mark.parametrize(
    ("loops", "area_mm2"),
    [
        ([OUTER, HOLE], 1200 - 320),
        ([HOLE[::-1], ISLAND, OUTER], 1200 - 320 + 24),
        ([np.vstack([OUTER, OUTER[:1], HOLE[:1], HOLE[::-1]])], 1200 - 320),
        ([OUTER, OUTER], 1200),
        ([OUTER, OUTER[::-1], np.roll(OUTER, 1, axis=0), OUTER], 1200),
        ([OUTER, np.insert(OUTER, 1, (0, -15.02, 0), axis=0), HOLE, HOLE], 1200 - 320),
        ([circle(100, 720), circle(99.5, 720)], np.pi * (100**2 - 99.5**2)),
        ([OUTER[[0, 1, 3, 2]]], 600),
        ([rectangle(0, (0.1, 0.6), (0.1, 0.6))], 0.25),
        ([ISLAND, ISLAND + np.array([12, 0, 0.01])], 48),
    ],
    ids=[
        *("ring", "island", "keyhole", "repeat", "repeats", "repeat with a vertex more"),
        *("thin wall", "figure of eight", "under a pixel", "rounded planes"),
    ],
)
def test_loops_on_one_plane(tmp_path, loops, area_mm2):
    found, case = structure(tmp_path, loops)
    assert found.volume_cc == pytest.approx(area_mm2 * 3 / 1000, rel=0.005)
    assert found.volume_cc == pytest.approx(filled_cc(found), rel=1e-5)
    assert "CONTOURS_OVERLAP" not in clinic.codes(case)
    assert 0 <= found.coverage.values.min() <= found.coverage.values.max() <= 1


@given(st.integers(0, 2**32 - 1))
def test_any_polygon_on_any_plane_has_its_area_and_centre(seed):
    random = np.random.default_rng(seed)
    flat = circle(1, 24) * random.uniform(5, 40, (24, 1))
    x, y, _ = flat.T
    cross = x * np.roll(y, -1) - np.roll(x, -1) * y
    center = (flat + np.roll(flat, -1, axis=0)).T @ cross / (3 * cross.sum())
    matrix = clinic.rigid(random.uniform(-180, 180, 3), random.uniform(-300, 300, 3))
    loops = [clinic.apply(matrix, flat + np.array([0, 0, z])).round(2) for z in (-2, 0, 2)]
    outline = sort_loops(loops, None)
    coverage, volume_cc = fill(outline, Slicing.even(outline.axes[0], 2), VoxelBudget("test"))
    volume_mm3 = coverage.values.sum() * coverage.grid.voxel_volume_mm3
    assert volume_mm3 == pytest.approx(cross.sum() / 2 * 6, rel=0.005)
    assert volume_cc == pytest.approx(volume_mm3 / 1000, rel=1e-5)
    found = np.average(coverage.grid.centers_mm().reshape(-1, 3), 0, coverage.values.ravel())
    np.testing.assert_allclose(found, clinic.apply(matrix, center), atol=0.05)


@pytest.mark.parametrize(
    ("depths_mm", "length_mm", "center_mm"),
    [
        ([1.2, 4.2, 7.2], 9, 4.2),
        ([-6, 0, 6], 18, 0),
        ([-12, -9, 6], 9, -5),
        ([0, 1, 2, 3], 4, 1.5),
        ([9, 12, 15, 18], 12, 13.5),
    ],
    ids=["off the planes", "every second slice", "two parts", "finer", "beyond the image"],
)
def test_planes_along_the_normal(tmp_path, depths_mm, length_mm, center_mm):
    found, case = structure(tmp_path, [rectangle(z) for z in depths_mm])
    assert found.volume_cc == pytest.approx(11.8 * 8 * length_mm / 1000, rel=0.002)
    assert clinic.centroid_mm(found)[2] == pytest.approx(center_mm, abs=0.01)
    assert found.volume_cc == pytest.approx(filled_cc(found), rel=1e-5)
    assert warned(case, "'A' (50%)") == (max(depths_mm) > 12)


@pytest.mark.parametrize(
    ("loops", "expected"),
    [
        ([rectangle(z) for z in (-9, -6, 0, 3, 12)], {"CONTOURS_SKIP_SLICES": 2}),
        ([rectangle(z) for z in (-12, 0, 12)], {"CONTOURS_SKIP_SLICES": 2}),
        ([rectangle(z) for z in (-6, 0, 6, 12)], {"CONTOURS_SPARSE": 3}),
        ([rectangle(-9), rectangle(6, (-20, -5))], {}),
        ([rectangle(z, x) for z in (0, 3) for x in ((0, 10), (6, 16))], {"CONTOURS_OVERLAP": 2}),
        ([rectangle(0, (-9, 9), (-2, 2)), rectangle(0, (-2, 2), (-9, 9))], {"CONTOURS_OVERLAP": 1}),
        ([rectangle(0, (0, 10)), rectangle(0, (10, 16))], {}),
        ([circle(8, 60), circle(8, 60) + np.array([12, 12, 0])], {}),
    ],
    ids=["missed", "far apart", "sparse", "two parts", "overlap", "cross", "touching", "near"],
)
def test_contours_that_skip_slices_or_cancel_are_warned_of(tmp_path, loops, expected):
    _, case = structure(tmp_path, loops)
    found = {w.code: w for w in case.warnings if w.code.startswith("CONTOURS")}
    assert found.keys() == expected.keys()
    assert all(f"'A' ({count})" in found[code] for code, count in expected.items())


def test_a_structure_is_filled_in_when_first_used_and_then_is_like_any_other(tmp_path):
    found, _ = structure(tmp_path, clinic.box_loops())
    moved = found.coverage.moved(clinic.rigid())
    assert "values" not in vars(found.coverage)
    assert moved.values is found.coverage.values
    halved = replace(found.coverage, values=found.coverage.values / 2)
    np.testing.assert_array_equal(2 * pickle.loads(pickle.dumps(halved)).values, moved.values)


@pytest.mark.parametrize("spelling", ["{:.6e}", "{:+.3f}", " {:08.3f} ", "{:.0f}.", "{:.0f}"])
def test_long_lists_of_numbers_in_any_spelling(spelling):
    expected = np.arange(-30.0, 30.0)
    dataset = clinic.item()
    dataset.add_new("ContourData", "OB", "\\".join(map(spelling.format, expected)).encode())
    np.testing.assert_array_equal(numbers(dataset, "ContourData"), expected)


def test_contours_on_uneven_slices_fill_the_space_between(tmp_path):
    images = ct_series([-12, -8, -4, -2, 0, 2, 4, 8, 12])
    found, _ = structure(tmp_path, [rectangle(z) for z in (-8, -4, -2, 0)], images)
    assert found.volume_cc == pytest.approx(11.8 * 8 * 11 / 1000, rel=0.002)


def test_degenerate_open_and_crossing_contours_are_left_out_with_a_warning(tmp_path):
    images = ct_series()
    line = np.array([(0, 0, 3), (1, 1, 3), (2, 2, 3)])
    loops = [*clinic.box_loops(), line[:2], line, ISLAND[:, ::-1], HOLE]
    dataset = rtstruct(images, {"A": loops})
    dataset.ROIContourSequence[0].ContourSequence[-1].ContourGeometricType = "OPEN_PLANAR"
    case = read(tmp_path, images, dataset)
    assert case.structures[0].volume_cc == pytest.approx(clinic.BOX_CC, rel=0.002)
    assert warned(case, "no area were left out (2)")
    assert warned(case, "open lines") and warned(case, "parallel")


def test_structures_join_by_number_and_may_be_empty_or_points(tmp_path):
    images = ct_series()
    rois = {"Empty": [], "Box": clinic.box_loops(), "Mark": [[(1, 2, 3)]], "Island": [ISLAND]}
    case = read(tmp_path, images, rtstruct(images, rois, {"Box": "PTV"}))
    found = by_name(case)
    assert list(found) == list(rois)
    assert found["Empty"].coverage is None and warned(case, "empty: 'Empty'")
    assert found["Mark"].points_mm == ((1, 2, 3),) and not case.isocenters
    assert found["Box"].role == "PTV"
    assert found["Island"].volume_cc == pytest.approx(0.072)


def test_repeated_numbers_are_refused_and_repeated_names_kept_apart(tmp_path):
    images = ct_series()
    dataset = rtstruct(images, [("A", [OUTER]), ("A", [HOLE]), ("a", [ISLAND]), ("a", [])])
    assert list(by_name(read(tmp_path / "names", images, dataset))) == ["A (2)", "A (5)", "a"]
    dataset.StructureSetROISequence[1].ROINumber = 2
    refused("STRUCTURE_NUMBER_REPEATED", tmp_path / "numbers", images, dataset)


@pytest.mark.parametrize(
    ("character_set", "stored", "name"),
    [
        ("ISO_IR 100", "Rückenmark", "Rückenmark"),
        ("ISO_IR 144", "Сердце", "Сердце"),
        ("GB18030", "心脏", "心脏"),
        (["", "ISO 2022 IR 87"], "心臓", "心臓"),
        ("ISO_IR 192", "Ru\u0308ckenmark", "Rückenmark"),
        ("", "Rückenmark".encode(), "Rückenmark"),
        ("", "Rückenmark".encode("latin-1"), "Rückenmark"),
        ("", " Lung\\L ", "Lung\\L"),
    ],
)
def test_names_in_any_character_set(tmp_path, character_set, stored, name):
    images = ct_series()
    dataset = rtstruct(images, {stored: [OUTER]}, SpecificCharacterSet=character_set)
    assert list(by_name(read(tmp_path, images, dataset))) == [name]


@pytest.mark.filterwarnings("ignore:The value for the data element")
def test_a_contour_too_long_for_explicit_vr(tmp_path):
    images = ct_series()
    dataset = rtstruct(images, {"A": [circle(20, 4000)]})
    dataset.save_as(tmp_path / "rs", enforce_file_format=True)
    contour = dcmread(tmp_path / "rs").ROIContourSequence[0].ContourSequence[0]
    assert contour.get_item("ContourData").VR == "UN"
    assert read(tmp_path, images).structures[0].volume_cc == pytest.approx(np.pi * 1.2, rel=0.002)


def test_a_contour_that_lost_points_is_refused(tmp_path):
    images = ct_series()
    dataset = rtstruct(images)
    dataset.ROIContourSequence[0].ContourSequence[0].NumberOfContourPoints = 9
    assert "4 of its 9 points" in refused("FILE_DAMAGED", tmp_path, images, dataset)


def test_a_count_of_coordinates_in_place_of_points(tmp_path):
    images = ct_series()
    dataset = rtstruct(images)
    for contour in dataset.ROIContourSequence[0].ContourSequence:
        contour.NumberOfContourPoints = 12
    found = read(tmp_path, images, dataset).structures[0]
    assert found.volume_cc == pytest.approx(clinic.BOX_CC, rel=0.002)


def test_a_deflated_structure_set(tmp_path):
    images = ct_series()
    dataset = rtstruct(images)
    dataset.file_meta.TransferSyntaxUID = uid.DeflatedExplicitVRLittleEndian
    found = read(tmp_path, images, dataset).structures[0]
    assert found.volume_cc == pytest.approx(clinic.BOX_CC, rel=0.002)


@pytest.mark.parametrize(
    ("kind", "value", "share"), [("BINARY", 1, 1), ("FRACTIONAL", 51, 0.2), ("LABELMAP", 4, 1)]
)
def test_segmentations(tmp_path, kind, value, share):
    directions = ((-1, 0, 0), (0, 1, 0))
    images = ct_series(directions=directions)
    mask = np.zeros((23, 29), np.uint8)  # frames that do not fill whole bytes
    mask[3:7, 10:15] = value
    frames = [(4, index, mask) for index in (7, 1, 4)]
    dataset = clinic.segmentation(images, frames, {4: "Liver", 5: "Nothing"}, kind)
    found = by_name(read(tmp_path, images, dataset, rtstruct(images)))
    assert set(found) == {"PTV", "Liver", "Nothing"}
    assert found["Liver"].volume_cc == pytest.approx(share * 3 * 20 * 15 / 1000)
    center_mm = clinic.pixel_centers((0, 0, 0), directions)[3:7, 10:15].mean(axis=(0, 1))
    np.testing.assert_allclose(clinic.centroid_mm(found["Liver"]), center_mm, atol=1e-3)
    assert found["Nothing"].coverage is None

"""A CT as NIfTI, NRRD or MetaImage, with its masks; and the geometry of such files."""

import gzip
import itertools
import shutil
import struct

import numpy as np
import pytest
import SimpleITK as sitk

from ffmservice.cli.selection import parse_selection
from ffmservice.core.errors import InputError
from ffmservice.geometry.case import Patient
from ffmservice.geometry.grid import Grid
from ffmservice.intake.inspection import inspect_inputs
from ffmservice.intake.pilots.loading import read_pilot
from ffmservice.intake.reader import read_case
from ffmservice.intake.selection import Selection
from ffmservice.service.batch.manifest import read_manifest
from tests.intake import clinic
from tests.intake.clinic import by_name
from tests.pilots import rig

HFS = Selection(patient_position="HFS")
SIZE = (40, 30, 12)
AXIAL = np.array([[8.0, 0, 0, -150], [0, 8, 0, -120], [0, 0, 10, -50], [0, 0, 0, 1]])
"""From (i, j, k) to LPS."""
BALL_MM = np.array([26.0, -16, 10])


def sheared(by):
    return np.array([[1, 0, 0, 0], [0, 1, by, 0], [0, 0, 1, 0], [0, 0, 0, 1]]) @ AXIAL


def points(affine=AXIAL, size=SIZE):
    return clinic.apply(affine, np.moveaxis(np.indices(size[::-1]), 0, -1)[..., ::-1])


def body(points_mm):
    inside = np.linalg.norm(points_mm[..., :2] / (130, 90), axis=-1) < 1
    return np.where(inside, clinic.ramp(points_mm) / 2, -1024).astype(np.float32)


def ball(points_mm):
    return (np.linalg.norm(points_mm - BALL_MM, axis=-1) < 25).astype(np.uint8)


def write(path, field=body, affine=AXIAL, size=SIZE):
    """With ITK, which the product does not use for NIfTI."""
    image = sitk.GetImageFromArray(field(points(affine, size)))
    spacing = np.linalg.norm(affine[:3, :3], axis=0)
    image.SetSpacing(spacing)
    image.SetOrigin(affine[:3, 3])
    image.SetDirection((affine[:3, :3] / spacing).ravel())
    path.parent.mkdir(parents=True, exist_ok=True)
    sitk.WriteImage(image, path)
    return path


def write_nifti(path, values, affine, order="<", scale=(0, 0), qform=None):
    """By the layout in nifti1.h, with an sform. `qform` is the offset of an unturned LPS grid."""
    head = bytearray(352)
    code = {"u1": 2, "i2": 4, "f4": 16}[values.dtype.str[1:]]
    struct.pack_into(f"{order}i", head, 0, 348)
    struct.pack_into(f"{order}8h", head, 40, 3, *values.shape[::-1], 1, 1, 1, 1)
    struct.pack_into(f"{order}2h", head, 70, code, 8 * values.itemsize)
    struct.pack_into(f"{order}11f", head, 76, 1, *np.diag(affine)[:3], 1, 1, 1, 1, 352, *scale)
    ras = np.array([-1, -1, 1])
    offset = ras * (0 if qform is None else qform)
    struct.pack_into(f"{order}2h6f", head, 252, qform is not None, 2, 0, 0, 1, *offset)
    struct.pack_into(f"{order}12f", head, 280, *(ras[:, None] * affine[:3]).ravel())
    head[344:348] = b"n+1\0"
    path.write_bytes(
        gzip.compress(head + values.astype(values.dtype.newbyteorder(order)).tobytes())
    )
    return path


def assert_is_body(ct, atol=1e-2):
    centers = ct.grid.centers_mm()
    core = np.linalg.norm(centers[..., :2] / (130, 90), axis=-1) < 0.7
    assert ct.values.dtype == np.float32 and ct.values.min() == -1000 and core.sum() > 1000
    np.testing.assert_allclose(ct.values[core], body(centers)[core], atol=atol)
    np.testing.assert_allclose(ct.grid.axes, np.eye(3)[::-1], atol=1e-6)


def assert_is_ball(structure, affine=AXIAL):
    inside = ball(points(affine)) > 0
    assert structure.volume_cc == pytest.approx(inside.sum() * 0.64, rel=1e-5)
    center_mm = points(affine)[inside].mean(axis=0)
    np.testing.assert_allclose(clinic.centroid_mm(structure), center_mm, atol=1e-3)


def refusal(inputs, selection=HFS, **files):
    with pytest.raises(InputError) as caught:
        read_case(inputs, selection, **files)
    return caught.value


@pytest.mark.parametrize("suffix", [".nii", ".nii.gz", ".nrrd", ".nhdr", ".mha", ".mhd"])
def test_a_ct_in_each_format_needs_only_the_patients_position(tmp_path, suffix):
    path = write(tmp_path / f"ct{suffix}").rename(tmp_path / "upload")
    report = inspect_inputs([path])
    assert report["obstacle"]["reason"] == "PATIENT_POSITION_MISSING"
    assert report["volumes"][0]["shape"] == [12, 30, 40]
    case = read_case([path], Selection(patient_position="ffp"))
    assert_is_body(case.ct)
    assert case.patient.position == "FFP" and not case.warnings and case.input_digests["pilot"]


@pytest.mark.parametrize("order", list(itertools.permutations(range(3))))
def test_any_order_and_direction_of_the_axes_gives_the_same_ct(tmp_path, order):
    flipped = AXIAL.copy()
    flipped[:, 3] += flipped[:, order[0]] * (SIZE[order[0]] - 1)
    flipped[:, order[0]] *= -1
    size = tuple(SIZE[axis] for axis in order)
    case = read_case([write(tmp_path / "ct.nii", body, flipped[:, [*order, 3]], size)], HFS)
    assert_is_body(case.ct)
    np.testing.assert_allclose(case.ct.grid.centers_mm(), points(), atol=1e-3)


@pytest.mark.parametrize("order", "<>")
def test_a_scaled_nifti_of_a_tilted_ct(tmp_path, order):
    stored = np.rint((body(points(sheared(0.25))) + 1024) * 10).astype(np.int16)
    path = write_nifti(tmp_path / "ct.nii.gz", stored, sheared(0.25), order, (0.1, -1024))
    case = read_case([path], HFS)
    assert_is_body(case.ct, atol=0.06)
    assert clinic.codes(case) == ["SLICES_SHEARED"]


@pytest.mark.parametrize("with_qform", [False, True])
@pytest.mark.parametrize("shear", [1e-4, 0.25])
def test_a_mask_whose_sform_is_off_square(tmp_path, shear, with_qform):
    affine, ct = sheared(shear), write(tmp_path / "ct.nrrd")
    values, qform = ball(points(affine)), affine[:3, 3] if with_qform else None
    masks = {"Liver": write_nifti(tmp_path / "mask.nii.gz", values, affine, qform=qform)}
    assert_is_ball(read_case([ct], HFS, masks=masks).structures[0], affine)
    write_nifti(masks["Liver"], values, affine, qform=affine[:3, 3] + 5)
    assert refusal([ct], masks=masks).reason == "IMAGE_GEOMETRY_AMBIGUOUS"


@pytest.mark.parametrize(
    ("suffix", "line", "mm"),
    [
        (".nrrd", 'space units: "cm" "cm" "cm"', 10),
        (".nrrd", 'space units: "Metres" "meter" "m"', 1000),
        (".nrrd", 'space units: "µm" "microns" "um"', 0.001),
        (".nrrd", 'space units: "mm" "millimeters" ""', 1),
        (".nrrd", 'space units: "mm" "mm" "cm"', np.array([[1], [1], [10]])),
        (".mha", "DistanceUnits = cm", 10),
        (".nrrd", 'space units: "px" "px" "px"', None),
    ],
)
def test_a_stated_unit_is_converted_or_refused(tmp_path, suffix, line, mm):
    affine = AXIAL.copy()
    affine[:3] /= 1 if mm is None else mm
    path = write(tmp_path / f"mask{suffix}", lambda _: ball(points()), affine)
    before = b"space origin" if suffix == ".nrrd" else b"DimSize"
    path.write_bytes(path.read_bytes().replace(before, line.encode() + b"\n" + before, 1))
    inputs, masks = [write(tmp_path / "ct.nii")], {"A": path}
    if mm is None:
        error = refusal(inputs, masks=masks)
        assert error.reason == "IMAGE_UNIT_UNKNOWN" and "'px'" in error.message
    else:
        assert_is_ball(read_case(inputs, HFS, masks=masks).structures[0])


@pytest.mark.parametrize(
    "spoil",
    [
        lambda hu: (hu + 1024).astype(np.uint16),
        lambda hu: hu / 1000,
        lambda hu: hu.clip(-160, 240),
        lambda hu: np.where(np.arange(40) < 2, -2000, hu + 1024),
    ],
    ids=["offset", "scaled", "windowed", "offset and padded"],
)
def test_values_that_are_not_hu_are_refused(tmp_path, spoil):
    write(tmp_path / "liver.nii", ball)
    write(tmp_path / "ct.nii", lambda at: spoil(body(at)))
    error = refusal([tmp_path])
    assert error.reason == "NOT_HOUNSFIELD" and "ct.nii" in error.message


def test_a_ct_that_is_cut_short_or_not_finite_is_refused(tmp_path):
    path = write(tmp_path / "ct.mha", lambda at: np.where(ball(at), np.nan, body(at)))
    assert refusal([path]).reason == "IMAGE_NOT_FINITE"
    path.write_bytes(path.read_bytes().replace(b"40 30 12", b"40 30 0"))
    assert refusal([path]).reason == "FILE_DAMAGED"
    path = write(tmp_path / "ct.nii.gz")
    path.write_bytes(path.read_bytes()[:-20])
    assert refusal([path]).reason == "FILE_DAMAGED"
    assert refusal([write(tmp_path / "liver.nii", ball)]).reason == "NO_CT"


@pytest.fixture
def subject(tmp_path):
    """Laid out as TotalSegmentator's cases are, with a file of labels too."""
    folder = tmp_path / "s01"
    write(folder / "ct.nii.gz")
    write(folder / "segmentations" / "liver.nii.gz", ball)
    write(folder / "segmentations" / "brain.nii.gz", lambda at: 0 * ball(at))
    write(folder / "labels.nrrd", lambda at: 5 * ball(at) + (at[..., 0] < -100))
    return folder


@pytest.mark.parametrize("zipped", [False, True])
def test_masks_among_the_inputs_are_the_cts_structures(subject, zipped):
    given = shutil.make_archive(subject, "zip", subject) if zipped else subject
    case = read_case([given], HFS)
    assert list(by_name(case)) == ["brain", "liver"]
    assert_is_ball(by_name(case)["liver"])
    assert clinic.codes(case) == ["IMAGE_FILES_UNUSED", "STRUCTURES_EMPTY"]
    assert clinic.warned(case, "labels.nrrd")
    assert len(inspect_inputs([given])["structures"]) == 2


def test_a_named_mask_is_not_taken_again_under_its_files_name(subject):
    words = [f"PTV={subject}/segmentations/liver.nii.gz", f"Brain={subject}/labels.nrrd:5"]
    selection, masks = parse_selection(mask=words, patient_position="HFS")
    case = read_case([subject], selection, masks=masks)
    assert list(by_name(case)) == ["Brain", "PTV"] and not case.warnings
    assert_is_ball(by_name(case)["Brain"])


def test_a_folder_of_masks_may_hold_the_ct(tmp_path):
    ct = write(tmp_path / "ct.nii")
    write(tmp_path / "liver.nii", ball)
    selection, masks = parse_selection(mask=[str(tmp_path)], patient_position="HFS")
    assert list(by_name(read_case([ct], selection, masks=masks))) == ["liver"]


def test_masks_that_could_be_anothers_are_not_taken(subject):
    other = write(subject / "old" / "liver.nii.gz", lambda at: ball(at + 8))
    assert refusal([subject]).reason == "MASK_INVALID"
    other.unlink()
    write(subject / "later.nii", lambda at: body(at + 8))
    assert "'later.nii'" in refusal([subject]).message
    case = read_case([subject], HFS.changed(series="ct.nii.gz"))
    assert not case.structures and clinic.warned(case, "liver.nii.gz")
    assert_is_body(case.ct)


def test_dicom_structures_lie_on_an_image_ct_but_a_dicom_ct_comes_first(tmp_path):
    images = clinic.ct_series()
    write(tmp_path / "ct.nii")
    case = clinic.read(tmp_path, clinic.rtstruct(images), patient_position="HFS")
    np.testing.assert_allclose(clinic.centroid_mm(case.structures[0]), (8.2, -5, 3), atol=0.02)
    assert "FRAME_OF_REFERENCE_ASSUMED" in clinic.codes(case)
    case = clinic.read(tmp_path, images)
    assert case.ct.grid.shape == (9, 24, 30) and "IMAGE_FILES_UNUSED" in clinic.codes(case)


def test_an_image_ct_as_todays_pilot_lies_as_in_the_plan(tmp_path):
    pilot = read_pilot([write(tmp_path / "today.mha")], Patient(position="HFP"))
    assert_is_body(pilot.ct)
    assert pilot.patient.position == "HFP"


def test_an_image_ct_is_the_planning_ct_beside_projections_and_their_even_air_scan(tmp_path):
    scan = rig.Scan(rig.TURN)
    scan.write_rtk(tmp_path, "scan.mha")
    integrals = scan.projections()[:, ::-1]
    rig.write_stack(9000 * np.exp(-integrals), tmp_path / "scan.mha")
    rig.write_stack(np.full_like(integrals, 9000), tmp_path / "air.mha")
    grid = Grid.centered((40, 60, 70), 4.0, rig.ISOCENTER)
    layout = grid.affine[:, [2, 1, 0, 3]], grid.shape[::-1]
    write(tmp_path / "ct.nii", lambda _: rig.hounsfield(grid), *layout)
    write(tmp_path / "PTV.nii", ball, *layout)
    case = read_case([tmp_path], HFS)
    assert case.pilot.kind == "projections" and list(by_name(case)) == ["PTV"]
    np.testing.assert_allclose(case.pilot.isocenter_mm, rig.ISOCENTER, atol=2)
    case = read_case([tmp_path], HFS.changed(series="ct.nii"))
    assert case.pilot.kind == "ct" and "PROJECTIONS_UNUSED" in clinic.codes(case)


def test_a_cohort_names_its_masks_and_positions(tmp_path, subject):
    rows = "a,s01/ct.nii.gz,s01/segmentations | PTV=s01\\labels.nrrd:5,\nb,s01,,ffs\n"
    (tmp_path / "cohort.csv").write_text(f"name,input,masks,patient_position\n{rows}")
    defaults = {"roi": "liver", "scanner": "truebeam-thorax"}
    first, second = (e.sources for e in read_manifest(tmp_path / "cohort.csv", defaults, "HFS"))
    case = read_case(first.inputs, first.selection, masks=dict(first.masks))
    assert list(by_name(case)) == ["PTV", "brain", "liver"] and case.patient.position == "HFS"
    assert_is_ball(by_name(case)["PTV"])
    assert second.selection.patient_position == "FFS" and not second.masks

"""Sensitivity maps and masks in each format, each placed by its own geometry."""

import gzip
import shutil
import struct

import numpy as np
import pytest
import SimpleITK as sitk
from pydicom import uid

from ffmservice.cli.selection import parse_selection
from tests.intake import clinic
from tests.intake.clinic import OTHER_FRAME, by_name, ct_series, read, refused

TURN = clinic.rigid((10, 0, 160), (20, 9, -14))


def weight(points_mm):
    return 1 + clinic.ramp(points_mm) / 1000


def image_points():
    indices = np.moveaxis(np.indices((6, 7, 8)), 0, -1)[..., ::-1]
    return clinic.apply(TURN, indices * (4.0, 5.0, 6.0))


def write_image(path, values=None):
    image = sitk.GetImageFromArray(weight(image_points()) if values is None else values)
    image.SetSpacing((4, 5, 6))
    image.SetOrigin(TURN[:3, 3])
    image.SetDirection(TURN[:3, :3].ravel())
    sitk.WriteImage(image, path)
    return path


def assert_is_weight(volume, transform=None):
    points_mm = volume.grid.centers_mm()
    if transform is not None:
        points_mm = clinic.apply(np.linalg.inv(transform), points_mm)
    assert volume.values.dtype == np.float32
    np.testing.assert_allclose(volume.values, weight(points_mm), atol=1e-3)


@pytest.fixture
def ct(tmp_path):
    return clinic.save(tmp_path / "ct", ct_series())


@pytest.mark.parametrize("suffix", [".nii", ".nii.gz", ".nrrd", ".nhdr", ".mha", ".mhd"])
def test_image_files_whatever_their_names(tmp_path, ct, suffix):
    path = write_image(tmp_path / f"map{suffix}").rename(tmp_path / "upload")
    assert_is_weight(read(ct, sensitivity=path).sensitivity)


def test_a_header_and_its_voxels_in_a_zip(tmp_path, ct):
    (tmp_path / "map").mkdir()
    write_image(tmp_path / "map" / "map.mhd")
    shutil.make_archive(tmp_path / "packed", "zip", tmp_path, "map")
    assert_is_weight(read(ct, sensitivity=tmp_path / "packed.zip").sensitivity)


def test_a_nifti_written_by_hand_is_turned_from_ras(tmp_path, ct):
    rows = np.array([[4, 0, 0, -10], [0, 5, 0, -20], [0, 0, 6, -12]], "<f4")
    indices = np.moveaxis(np.indices((6, 7, 8)), 0, -1)[..., ::-1]
    values = weight((indices @ rows[:, :3].T + rows[:, 3]) * (-1, -1, 1)).astype("<f4")
    header = bytearray(352)
    struct.pack_into("<i", header, 0, 348)
    struct.pack_into("<8h", header, 40, 3, 8, 7, 6, 1, 1, 1, 1)
    struct.pack_into("<3h8ff", header, 70, 16, 32, 0, 1, 4, 5, 6, 0, 0, 0, 0, 352)
    header[280:328], header[344:348] = rows.tobytes(), b"n+1\0"
    path = tmp_path / "map.nii"
    path.write_bytes(header + values.tobytes())
    refused("IMAGE_GEOMETRY_MISSING", ct, sensitivity=path)
    header[254] = 1  # sform_code
    path.write_bytes(header + values.tobytes())
    assert_is_weight(read(ct, sensitivity=path).sensitivity)


def test_a_nifti_whose_two_geometries_disagree_is_refused(tmp_path, ct):
    path = write_image(tmp_path / "map.nii")
    data = bytearray(path.read_bytes())
    data[254] = 2  # the sform is "aligned", so ITK prefers the qform
    path.write_bytes(data)
    assert_is_weight(read(ct, sensitivity=path).sensitivity)
    struct.pack_into("<f", data, 292, struct.unpack_from("<f", data, 292)[0] + 15)
    path.write_bytes(data)
    assert "15 mm apart" in refused("IMAGE_GEOMETRY_AMBIGUOUS", ct, sensitivity=path)


def dicom_maps():
    directions = ((-1, 0, 0), (0, 1, 0))
    depths_mm = [8, 4, 0, -2, -4]
    planes = ct_series(depths_mm, directions)
    values = np.array([weight(clinic.pixel_centers((0, 0, -z), directions)) for z in depths_mm])
    stored = np.rint((values - 0.5) / 1e-4).astype("<u2")
    floats, integers = (
        clinic.multi_frame(uid.ParametricMapStorage, planes, pixels)
        for pixels in (values.astype("<f4"), stored)
    )
    for dataset, slope, intercept in ((floats, 1, 0), (integers, 1e-4, 0.5)):
        mapping = clinic.item(RealWorldValueSlope=slope, RealWorldValueIntercept=intercept)
        dataset.SharedFunctionalGroupsSequence[0].RealWorldValueMappingSequence = [mapping]
    absolute = clinic.rtdose(planes, values)
    absolute.GridFrameOffsetVector = [offset - 8 for offset in absolute.GridFrameOffsetVector]
    return [floats, integers, clinic.rtdose(planes, values), absolute]


@pytest.mark.parametrize("dataset", dicom_maps(), ids=["floats", "integers", "dose", "absolute"])
def test_parametric_maps_and_dose_grids_count_only_when_named(tmp_path, ct, dataset):
    dataset.save_as(ct / "map.dcm", enforce_file_format=True)
    assert read(ct).sensitivity is None
    assert_is_weight(read(ct, sensitivity=ct / "map.dcm").sensitivity)


def test_a_dicom_map_must_be_of_this_patient_and_frame(tmp_path, ct):
    for keyword, reason in (
        ("FrameOfReferenceUID", "FRAME_OF_REFERENCE_MISMATCH"),
        ("PatientID", "DIFFERENT_PATIENTS"),
    ):
        dataset = dicom_maps()[2]
        setattr(dataset, keyword, "1.2")
        refused(reason, ct, sensitivity=clinic.save(tmp_path / keyword, dataset))


def test_a_registration_carries_maps_and_masks(tmp_path, ct):
    to_pilot = clinic.rigid()
    link = clinic.registration(OTHER_FRAME, {clinic.FRAME: [to_pilot]})
    clinic.save(ct, clinic.cbct_series(frame=OTHER_FRAME), link)
    path = write_image(tmp_path / "map.nrrd")
    masks = {"All": write_image(tmp_path / "mask.mha", np.ones((6, 7, 8), np.uint8))}
    case = read(ct, sensitivity=path, masks=masks)
    assert_is_weight(case.sensitivity, to_pilot)
    center_mm = clinic.apply(to_pilot, image_points().mean(axis=(0, 1, 2)))
    np.testing.assert_allclose(clinic.centroid_mm(case.structures[0]), center_mm, atol=1e-3)
    assert_is_weight(read(ct, sensitivity=path, image_files_frame="pilot").sensitivity)
    dose = clinic.save(tmp_path / "dose", dicom_maps()[2])
    assert_is_weight(read(ct, sensitivity=dose).sensitivity, to_pilot)


@pytest.mark.parametrize("suffix", [".nii.gz", ".mha"])
@pytest.mark.parametrize(
    ("value", "reason"),
    [(-1, "SENSITIVITY_NEGATIVE"), (np.nan, "IMAGE_NOT_FINITE"), (np.inf, "IMAGE_NOT_FINITE")],
)
def test_one_bad_value_is_refused(tmp_path, ct, suffix, value, reason):
    values = weight(image_points())
    values[2, 3, 4] = value
    refused(reason, ct, sensitivity=write_image(tmp_path / f"map{suffix}", values))


def test_maps_that_say_nothing_of_the_patient_are_refused(tmp_path, ct):
    path = tmp_path / "map.mha"
    refused("SENSITIVITY_ZERO", ct, sensitivity=write_image(path, np.zeros((6, 7, 8))))
    far = sitk.ReadImage(write_image(path))
    far.SetOrigin((0, 0, 500))
    sitk.WriteImage(far, path)
    assert "z -14 to 14" in refused("SENSITIVITY_NO_OVERLAP", ct, sensitivity=path)
    sitk.WriteImage(far[:, :, 0], path)
    refused("IMAGE_NOT_3D", ct, sensitivity=path)
    path.write_text("weights")
    refused("SENSITIVITY_INVALID", ct, sensitivity=path)


@pytest.mark.parametrize("suffix", [".nii", ".nii.gz", ".nrrd", ".mha"])
def test_an_image_that_is_cut_short_is_refused(tmp_path, ct, suffix):
    path = write_image(tmp_path / f"map{suffix}")
    path.write_bytes(path.read_bytes()[:-100])
    refused("FILE_DAMAGED", ct, sensitivity=path)


def test_a_vast_image_is_refused_by_its_header(tmp_path, ct):
    data = bytearray(write_image(tmp_path / "map.nii").read_bytes())
    struct.pack_into("<3h", data, 42, 30000, 30000, 30000)
    (tmp_path / "map.nii.gz").write_bytes(gzip.compress(data))
    refused("LIMIT_EXCEEDED", ct, sensitivity=tmp_path / "map.nii.gz")


@pytest.mark.parametrize("suffix", [".mhd", ".nhdr"])
@pytest.mark.parametrize("target", ["../map.raw", "{folder}/map.raw", "LIST", "gone.raw"])
def test_a_header_reaches_only_its_own_folder(tmp_path, ct, suffix, target):
    header = write_image(tmp_path / f"map{suffix}").read_text()
    path = tmp_path / "inner" / f"map{suffix}"
    path.parent.mkdir()
    path.write_text(header.replace("map.raw", target.format(folder=tmp_path)))
    refused("IMAGE_DATA_MISSING", ct, sensitivity=path)


@pytest.mark.parametrize(("value", "share"), [(np.uint8(1), 1), (np.uint8(255), 1), (0.25, 0.25)])
def test_a_mask_takes_the_place_of_a_structure(tmp_path, value, share):
    values = np.zeros((6, 7, 8), type(value))
    values[1:3, 2:5, 4:] = value
    images = ct_series()
    masks = {"ptv": write_image(tmp_path / "mask.nii.gz", values)}
    case = read(tmp_path / "ct", images, clinic.rtstruct(images), masks=masks)
    (found,) = case.structures
    assert found.name == "ptv" and found.coverage.values.shape == (2, 3, 4)
    assert found.volume_cc == pytest.approx(share * 24 * 0.12)
    center_mm = image_points()[values > 0].mean(axis=0)
    np.testing.assert_allclose(clinic.centroid_mm(found), center_mm, atol=1e-3)


def test_a_file_of_labels_needs_the_label(tmp_path, ct):
    values = np.zeros((6, 7, 8), np.int16)
    values[0, 0, :3], values[1, 1, :5] = 2, 7
    path = write_image(tmp_path / "labels.nrrd", values)
    assert "2, 7" in refused("MASK_INVALID", ct, masks={"Liver": path})
    selection, masks = parse_selection(mask=[f"Liver={path}:7", f"{path}:2", f"None={path}:3"])
    found = by_name(read(ct, masks=masks, **dict(selection)))
    volumes_cc = {name: structure.volume_cc for name, structure in found.items()}
    assert volumes_cc == pytest.approx({"Liver": 0.6, "labels": 0.36, "None": 0})


def test_a_folder_of_masks_is_named_by_its_files(tmp_path):
    for name in ("liver.nii.gz", "Lung L.mhd", "Lung L.raw", "._liver.nii.gz"):
        (tmp_path / name).touch()
    assert list(parse_selection(mask=[str(tmp_path)])[1]) == ["Lung L", "liver"]

"""The lung case, written again in other ways, is the same patient and gets the same plan."""

import functools
import io
import pickle
import zipfile

import numpy as np
import pytest
from pydicom import dcmread, uid

from ffmservice.geometry.scanner import scanner_preset
from ffmservice.intake.reader import read_case
from ffmservice.planning.options import PlanOptions
from ffmservice.planning.planner import plan
from tests.intake import clinic
from tests.support import shared

MOVES = {
    "moved": clinic.rigid((0, 0, 8), (40, -25, 300)),
    "moved about three axes": clinic.rigid((2, -1.5, 3), (40, -25, 300)),
}


@functools.cache
def lung_files():
    """The slices, pickled, binned to 2 mm to be quick; and the structure set's bytes."""
    with zipfile.ZipFile(shared("dicom/lung-xio-002.zip")) as archive:
        names = [name for name in archive.namelist() if "/ct/" in name and name.endswith(".dcm")]
        images = [dcmread(io.BytesIO(archive.read(name))) for name in names]
        structures = archive.read("lung-xio-002/RTSTRUCT.dcm")
    for image in images:
        pixels = np.frombuffer(image.PixelData, "<i2").reshape(512, 512)
        binned = sum(pixels[row::2, column::2] for row in (0, 1) for column in (0, 1)) / 4
        clinic.set_pixels(image, np.rint(binned).astype("<i2"))
        corner_mm = np.add(image.ImagePositionPatient, (0.977 / 2, 0.977 / 2, 0))
        image.ImagePositionPatient, image.PixelSpacing = clinic.decimals(corner_mm), [1.954, 1.954]
        image.buffer = None
    return pickle.dumps(images), structures


def shuffle(images):
    for image, number in zip(images, np.random.default_rng(1).permutation(111), strict=True):
        image.InstanceNumber, image.SOPInstanceUID = int(number), clinic.new_uid()
    return []


def compress(images):
    for index, image in enumerate(images):
        image.compress((uid.JPEGLSLossless, uid.JPEG2000Lossless)[index % 8 == 0])
    return []


def turn(images, position, flip_x, flip_y):
    """Store the same anatomy as a scanner would for a patient who lay the other way round."""
    signs = np.array([-1 if flip_x else 1, -1 if flip_y else 1])
    for image in images:
        clinic.set_pixels(image, image.pixel_array[:: signs[1], :: signs[0]])
        corner_mm = np.add(image.ImagePositionPatient, 255 * 1.954 * np.array([flip_x, flip_y, 0]))
        image.ImagePositionPatient, image.PatientPosition = clinic.decimals(corner_mm), position
        image.ImageOrientationPatient = [int(signs[0]), 0, 0, 0, int(signs[1]), 0]
    return []


def move(images, to_pilot):
    """Put the images in a new frame, which a REG links to the structures' own."""
    planning_frame = images[0].FrameOfReferenceUID
    for image in images:
        corner_mm = clinic.apply(to_pilot, np.array(image.ImagePositionPatient, float))
        image.ImagePositionPatient = clinic.decimals(corner_mm)
        image.ImageOrientationPatient = clinic.decimals(to_pilot[:3, :2].T)
        image.FrameOfReferenceUID, image.SeriesInstanceUID = clinic.OTHER_FRAME, "1.2.3.9"
    patient = {"PatientID": images[0].PatientID, "PatientName": images[0].PatientName}
    matrices = {clinic.OTHER_FRAME: [np.linalg.inv(to_pilot)]}
    return [clinic.registration(planning_frame, matrices, **patient)]


REWRITES = {
    "shuffled": shuffle,
    "compressed": compress,
    "feet first": lambda images: turn(images, "FFS", True, False),
    "prone": lambda images: turn(images, "HFP", True, True),
    **{name: functools.partial(move, to_pilot=matrix) for name, matrix in MOVES.items()},
}


def read_lung(folder, rewrite):
    pickled, structures = lung_files()
    images = pickle.loads(pickled)
    (folder / "RS.dcm").write_bytes(structures)
    return read_case([clinic.save(folder, rewrite(images), images)])


def figures(case, voxel_mm):
    scanner = scanner_preset("truebeam-thorax")
    if case.patient.position.startswith("FF"):
        # Feet first, an offset panel looks past the patient's other side: another scan. Mirrored,
        # the machine sends the same rays through the patient as it does head first.
        detector, bowtie, protocol = scanner.detector, scanner.bowtie, scanner.protocol
        scanner = scanner.changed(
            bowtie=bowtie.changed(
                fan_angle_deg=[-angle for angle in bowtie.fan_angle_deg[::-1]],
                thickness_mm=bowtie.thickness_mm[::-1],
            ),
            detector=detector.changed(offset_mm=-detector.offset_mm),
            protocol=protocol.changed(
                start_angle_deg=-protocol.start_angle_deg, arc_deg=-protocol.arc_deg
            ),
        )
    planned = plan(
        case, PlanOptions(roi="PTV-1", scanner=scanner, voxel_mm=voxel_mm, scatter=False)
    )
    return planned.summary["gain"]["conventional"], planned.exposure(None).organ_doses_mgy


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    case = read_lung(tmp_path_factory.mktemp("lung"), lambda images: [])
    return case, functools.cache(functools.partial(figures, case))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["shuffled", "compressed"])
def test_the_very_same_case(tmp_path, original, name):
    expected, case = original[0], read_lung(tmp_path, REWRITES[name])
    assert (case.patient, case.isocenters) == (expected.patient, expected.isocenters)
    assert case.warnings == expected.warnings
    volumes = ([each.ct, *(s.coverage for s in each.structures)] for each in (case, expected))
    for volume, twin in zip(*volumes, strict=True):
        assert (volume is None) == (twin is None)
        if twin:
            assert np.array_equal(volume.values, twin.values)
            assert np.array_equal(volume.grid.affine, twin.grid.affine)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        "feet first",
        "prone",
        "moved about three axes",
        pytest.param("moved", marks=pytest.mark.slow),
    ],
)
def test_the_same_anatomy_organ_doses_and_gain(tmp_path, original, name):
    expected, expected_figures = original
    case = read_lung(tmp_path, REWRITES[name])
    transform = MOVES.get(name, np.eye(4))

    indices = np.random.default_rng(0).integers(expected.ct.grid.shape, size=(20_000, 3))
    found = case.ct.grid.to_index(clinic.apply(transform, expected.ct.grid.to_patient(indices)))
    np.testing.assert_allclose(found, np.rint(found), atol=0.01)
    values = case.ct.values[tuple(np.rint(found).astype(int).T)]
    np.testing.assert_array_equal(values, expected.ct.values[tuple(indices.T)])
    for structure, twin in zip(case.structures, expected.structures, strict=True):
        assert (structure.name, structure.volume_cc) == (twin.name, pytest.approx(twin.volume_cc))
        if twin.coverage:
            center_mm = clinic.apply(transform, clinic.centroid_mm(twin))
            np.testing.assert_allclose(clinic.centroid_mm(structure), center_mm, atol=0.01)
    isocenter_mm = clinic.apply(transform, expected.isocenters[0].position_mm)
    np.testing.assert_allclose(case.isocenters[0].position_mm, isocenter_mm, atol=0.01)

    if name == "moved about three axes":
        return  # a pitched patient has other tissue in the scan range, so it is another scan
    # A rolled patient meets the design grid otherwise, which a coarse one does not forgive.
    voxel_mm, gain_share, dose_share = (None, 0.01, 0.05) if name in MOVES else (16, 1e-3, 2e-3)
    expected_gain, expected_mgy = expected_figures(voxel_mm)
    gain, doses_mgy = figures(case, voxel_mm)
    assert gain == pytest.approx(expected_gain, rel=gain_share)
    doses_mgy = dict.fromkeys(expected_mgy, 0.0) | doses_mgy  # an organ at the CT's very end
    least_mgy = dose_share / 5 * max(expected_mgy.values())
    assert doses_mgy == pytest.approx(expected_mgy, rel=dose_share, abs=least_mgy)

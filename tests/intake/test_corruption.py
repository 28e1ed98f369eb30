"""Valid files, cut and corrupted with fixed seeds: each ends in a sound case or a named error."""

import io
import shutil

import numpy as np
import pytest
from pydicom import dcmread, uid

from ffmservice.core.errors import InputError
from ffmservice.intake.inspection import inspect_inputs
from ffmservice.intake.reader import read_case
from tests.intake import clinic, test_image_ct
from tests.intake.test_maps import dicom_maps, write_image
from tests.support import shared

pytestmark = [pytest.mark.timeout(120), pytest.mark.filterwarnings("ignore")]

TRIALS = 24


def encoded(dataset, syntax=uid.ExplicitVRLittleEndian):
    dataset.file_meta.TransferSyntaxUID = syntax
    file = io.BytesIO()
    dataset.save_as(file, enforce_file_format=True)
    return file.getvalue()


def with_open_ended_sequences(dataset):
    for element in dataset.iterall():
        if element.VR == "SQ":
            element.is_undefined_length = True
            for entry in element.value:
                entry.is_undefined_length_sequence_item = True
    return dataset


@pytest.fixture
def files(tmp_path):
    """A pilot, and planning objects in another frame, as the paths of each kind."""
    pilot = clinic.cbct_series(depths_mm=[0, 3, 6], frame=clinic.OTHER_FRAME)
    planning = clinic.ct_series([0, 3, 6])
    structures = clinic.rtstruct(planning, {"PTV": clinic.box_loops(), "Iso": [[(1, 2, 3)]]})
    mask = np.eye(*clinic.SHAPE)
    link = clinic.registration(clinic.OTHER_FRAME, {clinic.FRAME: [clinic.rigid()]})
    floats, _, dose, _ = dicom_maps()
    contents = {
        "case/slice": encoded(pilot[1], uid.ImplicitVRLittleEndian),
        "case/enhanced": encoded(clinic.enhanced_ct(planning)),
        "case/rtstruct": encoded(with_open_ended_sequences(structures)),
        "case/seg": encoded(clinic.segmentation(planning, [(1, 0, mask), (1, 1, mask)], {1: "A"})),
        "case/plan": encoded(clinic.rt_plan(structures, {"A": (1, 2, 3)})),
        "case/reg": encoded(link, uid.ImplicitVRLittleEndian),
        "dose": encoded(dose, uid.DeflatedExplicitVRLittleEndian),
        "parametric": encoded(floats),
    }
    clinic.save(tmp_path / "case", pilot[::2])
    for name, data in contents.items():
        (tmp_path / name).write_bytes(data)
    for suffix in ("nii", "nii.gz", "nrrd", "mha"):
        write_image(tmp_path / f"map.{suffix}")
    shutil.make_archive(tmp_path / "case", "zip", tmp_path / "case")
    return tmp_path


def corrupted(data, random):
    data = bytearray(data)
    # Mostly in the header, where one byte matters most.
    reach = len(data) if random.random() < 0.3 else min(len(data), 1500)
    at = int(random.integers(reach))
    match random.integers(5):
        case 0:
            del data[at:]
        case 1:
            del data[at : at + int(random.integers(1, 40))]
        case 2:
            data[at : at + 4] = [b"\xff\xff\xff\xff", bytes(4), b"9e99", b"nan "][
                random.integers(4)
            ]
        case 3:
            digits = [index for index, byte in enumerate(data[:reach]) if chr(byte) in "0123456789"]
            for index in random.choice(digits or [0], 3):
                data[index] = random.choice(list(b"0123456789-e.\\"))
        case _:
            for index in random.integers(reach, size=3):
                data[index] = random.integers(256)
    return bytes(data)


def outcome(inputs, **arguments):
    try:
        case = read_case(inputs, **arguments)
    except InputError as error:
        assert error.reason.isupper() and len(error.message) < 2000
        return error.reason
    volumes = [case.ct, case.sensitivity, *(found.coverage for found in case.structures)]
    for volume in filter(None, volumes):
        assert volume.values.shape == volume.grid.shape and np.isfinite(volume.values).all()
        assert 0 < volume.grid.voxel_volume_mm3 < np.inf
    return "read"


@pytest.mark.parametrize(
    "name",
    [
        *(f"case/{kind}" for kind in ("slice", "rtstruct", "seg", "plan", "reg", "enhanced")),
        *("case.zip", "dose", "parametric", "map.nii", "map.nii.gz", "map.nrrd", "map.mha"),
    ],
)
def test_corruption_ends_in_a_case_or_a_named_error(files, name):
    path = files / name
    inputs, arguments = [files / "case/enhanced"], {"sensitivity": path}
    if name.startswith("case"):
        inputs, arguments = [path if name in ("case.zip", "case/enhanced") else files / "case"], {}
    assert outcome(inputs, **arguments) == "read"
    whole, outcomes = path.read_bytes(), set()
    for seed in range(TRIALS):
        path.write_bytes(corrupted(whole, np.random.default_rng(seed)))
        outcomes.add(outcome(inputs, **arguments))
        if seed % 4 == 0:
            try:
                assert "volumes" in inspect_inputs(inputs, **arguments)
            except InputError as error:
                outcomes.add(error.reason)
    assert outcomes - {"read"}


@pytest.mark.parametrize("suffix", ["nii", "nrrd", "mha"])
def test_a_corrupted_image_ct_ends_in_a_case_or_a_named_error(tmp_path, suffix):
    path = test_image_ct.write(tmp_path / f"ct.{suffix}")
    whole, outcomes = path.read_bytes(), set()
    for seed in range(TRIALS):
        path.write_bytes(corrupted(whole[:400], np.random.default_rng(seed)) + whole[400:])
        outcomes.add(outcome([path], selection=test_image_ct.HFS))
    assert outcomes > {"read"}


@pytest.mark.parametrize("open_ended", [False, True])
def test_a_structure_set_cut_anywhere_never_gives_less_in_silence(tmp_path, open_ended):
    images = clinic.ct_series([0, 3, 6])
    dataset = clinic.rtstruct(images, {"A": clinic.box_loops(), "B": clinic.box_loops()})
    whole = encoded(with_open_ended_sequences(dataset) if open_ended else dataset)
    clinic.save(tmp_path, images)
    for length in range(140, len(whole), 13):
        (tmp_path / "rs").write_bytes(whole[:length])
        try:
            case = read_case([tmp_path])
        except InputError as error:
            assert error.reason == "FILE_DAMAGED"
        else:
            volumes_cc = [found.volume_cc for found in case.structures]
            intact = volumes_cc == pytest.approx([clinic.BOX_CC] * 2, rel=0.002)
            assert intact or clinic.warned(case, "rs is damaged"), length


def test_a_frame_that_crashes_its_decoder_is_a_named_error(tmp_path):
    """GDCM aborts on a JPEG whose header claims a precision that it has no decoder for."""
    shutil.unpack_archive(shared("dicom/transfer-syntaxes.zip"), tmp_path)
    (path,) = tmp_path.rglob("*.4.70.dcm")
    dataset = dcmread(path)
    data = bytearray(dataset.PixelData)
    data[data.index(b"\xff\xc3") + 4] = 40
    dataset.PixelData = bytes(data)
    dataset.save_as(path)
    with pytest.raises(InputError, match="JPEG Lossless"):
        inspect_inputs([path])

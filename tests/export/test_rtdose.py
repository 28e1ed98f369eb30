import subprocess
from dataclasses import replace

import numpy as np
import pydicom
import pytest

from ffmservice.export.dicom import decimal
from ffmservice.export.rtdose import dose_objects, write_rtdose
from ffmservice.geometry.case import Patient
from ffmservice.geometry.grid import Grid, Volume
from ffmservice.intake.reader import read_case
from ffmsim.files.patient import write_ct
from tests.support import tool

PATIENT = Patient("P-7", "Müller^Zoë", "19600131", "female", "1.2.3.4", "1.2.3.5", "FFP")
COS, SIN = np.cos(0.3), np.sin(0.3)
AXES = {
    "axial": ((0, 0, 1), (0, 1, 0), (1, 0, 0)),
    "feet first on the side": ((0, 0, -1), (1, 0, 0), (0, -1, 0)),
    "sagittal": ((-1, 0, 0), (0, 0, 1), (0, 1, 0)),
    "tilted": ((0, SIN, COS), (0, COS, -SIN), (1, 0, 0)),
}


def ramp_mgy(points_mm):
    return 30 + points_mm @ (0.02, -0.05, 0.09)


def dose(axes, shape=(20, 24, 28)):
    grid = Grid.centered(shape, (3.0, 2.5, 10 / 3), (-100 / 7, 21.3, 55.5), axes)
    return Volume(ramp_mgy(grid.centers_mm()).astype(np.float32), grid)


@pytest.mark.parametrize("axes", AXES)
def test_each_point_keeps_its_dose(tmp_path, axes):
    given = dose(AXES[axes])
    write_rtdose(given, PATIENT, tmp_path / "dose.dcm")
    read = pydicom.dcmread(tmp_path / "dose.dcm")
    assert read.ImageOrientationPatient == [1, 0, 0, 0, 1, 0]
    assert (read.FrameOfReferenceUID, read.StudyInstanceUID) == ("1.2.3.5", "1.2.3.4")
    assert (read.PatientName, read.DoseUnits) == ("Müller^Zoë", "GY")
    frames, rows, columns = np.indices(read.pixel_array.shape)
    z_mm = np.array(read.GridFrameOffsetVector)[frames]
    points = np.stack([columns * read.PixelSpacing[1], rows * read.PixelSpacing[0], z_mm], -1)
    points += np.array(read.ImagePositionPatient)
    indices = given.grid.to_index(points)
    inside = ((indices > -1e-4) & (indices < np.array(given.grid.shape) - 0.9999)).all(axis=-1)
    assert inside.sum() > 0.85 * given.values.size
    read_mgy = read.pixel_array * float(read.DoseGridScaling) * 1000
    np.testing.assert_allclose(
        read_mgy[inside], ramp_mgy(points)[inside], atol=read_mgy.max() / 2**16
    )


def findings(program, *paths):
    checked = subprocess.run([tool(program), *paths], capture_output=True)
    return checked.stderr.decode(errors="replace").splitlines()


@pytest.mark.parametrize(
    ("patient", "shape"),
    [(PATIENT, (4, 5, 6)), (Patient(), (1, 5, 6)), (Patient("é" * 30, "A^B", "?"), (2, 5, 6))],
)
def test_dciodvfy_finds_no_error(tmp_path, patient, shape):
    write_rtdose(dose(AXES["axial"], shape), patient, tmp_path / "dose.dcm", "é\\" * 70)
    for name, kind in (("dose.dcm", "RTDose"), ("dose_plan.dcm", "RTPlan")):
        lines = findings("dciodvfy", tmp_path / name)
        assert kind in lines
        assert [line for line in lines if "Error" in line] == []


@pytest.mark.parametrize("patient", [PATIENT, Patient()])
def test_the_dose_refers_to_a_plan_that_cannot_be_delivered(patient):
    plan, written = dose_objects(dose(AXES["axial"]), patient)
    assert written.ReferencedRTPlanSequence[0].ReferencedSOPInstanceUID == plan.SOPInstanceUID
    assert plan.FrameOfReferenceUID == written.FrameOfReferenceUID
    assert plan.StudyInstanceUID == written.StudyInstanceUID
    assert plan.SeriesInstanceUID != written.SeriesInstanceUID
    assert "BeamSequence" not in plan
    assert plan.ApprovalStatus == "UNAPPROVED"


@pytest.mark.parametrize("patient", [PATIENT, Patient()])
def test_the_same_dose_gives_the_same_objects_and_another_gives_other_uids(patient):
    given = dose(AXES["axial"])
    first = dose_objects(given, patient)
    assert first == dose_objects(dose(AXES["axial"]), replace(patient))
    assert not any("InstanceCreationTime" in each for each in first)
    changed = given.values.copy()
    changed[3, 4, 5] *= 0.9
    objects = [
        *first,
        *dose_objects(Volume(changed, given.grid), patient),
        *dose_objects(Volume(2 * given.values, given.grid), patient),
        *dose_objects(given, replace(patient, id="P-8")),
        *dose_objects(given, patient, "wedge"),
    ]
    assert len({uid for it in objects for uid in (it.SOPInstanceUID, it.SeriesInstanceUID)}) == 20


@pytest.mark.filterwarnings("ignore:The value length")
@pytest.mark.parametrize(
    ("name", "patient_id"),
    [
        ("Παπαδόπουλος^Κωνσταντίνος^Αλέξανδρος", "Ω" * 40),
        ("Yamada^Tarou=山田^太郎\u3000次郎=やまだ^たろうじろうさぶろうしろう", "7"),
        ("Too^Long", "1234567890" * 7),
    ],
)
def test_both_objects_join_the_study_of_the_ct(tmp_path, name, patient_id):
    stated = {
        "PatientName": name,
        "PatientID": patient_id,
        "IssuerOfPatientID": "North",
        "StudyDate": "20240229",
        "StudyTime": "081500.25",
        "StudyID": "S 12",
        "StudyDescription": "Bäckenplanung",
        "AccessionNumber": "A-1",
        "ReferringPhysicianName": "Ærø^Åse",
    }
    ct = Volume(np.zeros((4, 8, 8), np.float32), Grid.centered((4, 8, 8), 4.0))
    write_ct(ct, PATIENT, tmp_path / "ct", "CT")
    for path in (tmp_path / "ct").iterdir():
        image = pydicom.dcmread(path)
        image.update(stated)
        image.save_as(path)
    write_rtdose(dose(AXES["axial"]), read_case([tmp_path / "ct"]).patient, tmp_path / "dose.dcm")
    written = sorted(tmp_path.glob("dose*.dcm"))
    for each in map(pydicom.dcmread, written):
        assert {keyword: str(each[keyword].value) for keyword in stated} == stated
    assert findings("dcentvfy", path, *written) == []
    alone, with_export = read_case([tmp_path / "ct"]), read_case([tmp_path])
    assert with_export.input_digests == alone.input_digests
    assert with_export.warnings == alone.warnings


def test_no_dose_at_all(tmp_path):
    grid = Grid.centered((2, 3, 4), 2.0)
    write_rtdose(Volume(np.zeros(grid.shape), grid), PATIENT, tmp_path / "dose.dcm")
    assert not pydicom.dcmread(tmp_path / "dose.dcm").pixel_array.any()


@pytest.mark.parametrize("value", [-1 / 3, -1.23456789012345e-101, 1e22 / 7, -0.0, 123456.7890123])
def test_decimal_strings_are_short_and_close(value):
    assert len(decimal(value)) <= 16
    assert float(decimal(value)) == pytest.approx(value, rel=1e-8, abs=0)

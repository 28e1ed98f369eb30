"""Every public set, read rightly or refused for a true reason."""

import contextlib
import json
import os
import re
import shutil

import numpy as np
import pytest
from pydicom import dcmread, uid

from ffmservice.core.errors import InputError
from ffmservice.intake.catalog import open_catalog
from ffmservice.intake.dicom.ct import load_ct
from ffmservice.intake.inspection import inspect_inputs
from ffmservice.intake.reader import read_case
from ffmservice.intake.selection import Selection
from ffmservice.planning.options import PlanOptions
from ffmservice.planning.planner import plan
from tests.intake import clinic
from tests.intake.clinic import by_name, warned
from tests.support import ffm, shared


def dicom(name):
    return shared(f"dicom/{name}.zip")


def volumes_cc(case, names):
    return {name: by_name(case)[name].volume_cc for name in names}


def mean_hu(case, name, stride=20):
    coverage = by_name(case)[name].coverage
    points_mm = coverage.grid.to_patient(np.argwhere(coverage.values > 0.9)[::stride])
    indices = np.rint(case.ct.grid.to_index(points_mm)).astype(int)
    inside = ((indices >= 0) & (indices < case.ct.grid.shape)).all(axis=1)
    return case.ct.values[tuple(indices[inside].T)].mean()


ABDOMEN_CC = {"ROI": 645.3, "LUNG_L": 1381.5, "Stomach_duo_planCT": 273.9}


def test_lung():
    case = read_case([dicom("lung-xio-002")])
    expected = {"PTV-1": 994.7, "Heart": 1068.7, "Esophagus": 55.1}
    expected |= {"Lung L": 1964.4, "Lung R": 1886.0}
    assert volumes_cc(case, expected) == pytest.approx(expected, rel=0.003)
    assert [found.position_mm for found in case.isocenters] == [(-60, 2, -4.4)]
    assert mean_hu(case, "Lung R") < -650 and 0 < mean_hu(case, "Heart") < 200
    assert not warned(case, "cut off")


def test_abdomen():
    case = read_case([dicom("abdomen-mim-planct")])
    assert volumes_cc(case, ABDOMEN_CC) == pytest.approx(ABDOMEN_CC, rel=0.003)
    assert mean_hu(case, "LUNG_L") < -650
    (warning,) = case.warnings
    assert "outside the images: 'Bowel_sm_planCT'" in warning


@pytest.mark.slow
def test_the_abdomen_cbct_is_the_pilot_for_the_planning_structures():
    case = read_case([dicom("abdomen-varian-cbct"), dicom("abdomen-mim-planct")])
    assert case.pilot.kind == "cbct" and "planning_ct" in case.input_digests
    assert volumes_cc(case, ABDOMEN_CC) == pytest.approx(ABDOMEN_CC, rel=0.003)
    assert warned(case, "metal") and not warned(case, "cut off")  # the planning CT fills it in
    planned = plan(
        case, PlanOptions(roi="ROI", scanner="truebeam-thorax", voxel_mm=16, scatter=False)
    )
    assert planned.summary["gain"]["conventional"] > 1.1


def test_the_abdomen_cbct_alone_cuts_the_body_off():
    assert warned(read_case([dicom("abdomen-varian-cbct")]), "cut off")


def test_head_phantom():
    case = read_case([dicom("headphantom-eclipse")])
    expected = {"CTV": 121.2, "BrainStem": 33.9}
    assert volumes_cc(case, expected) == pytest.approx(expected, rel=0.003)
    assert -100 < mean_hu(case, "CTV") < 100
    (isocenter,) = case.isocenters
    assert isocenter.source == "plan" and case.fractions == 5
    assert isocenter.position_mm == pytest.approx((0, -170.16, -2.12), abs=0.01)


def test_the_oblique_obi_cbct_has_its_isocentre_on_its_axis():
    case = read_case([dicom("cbct-varian-obi-catphan")])
    assert case.ct.grid.shape == (64, 512, 512) and not case.warnings
    assert case.ct.grid.axes[2, 2] == pytest.approx(0.005236, abs=1e-6)
    (isocenter,) = case.isocenters
    assert case.ct.grid.to_index(isocenter.position_mm) == pytest.approx(
        (31.5, 255.5, 255.5), abs=0.5
    )


def test_a_cbct_without_a_name():
    case = read_case([dicom("cbct-varian-catphan604")])
    assert case.ct.grid.shape == (88, 512, 512) and not case.warnings
    assert (case.patient.id, case.patient.name) == ("", "")
    assert abs(np.median(case.ct.values[44, 236:276, 236:276])) < 150


def test_a_localizer_stays_out_of_its_series():
    report = inspect_inputs([dicom("localizer-philips-phantom")])
    assert report["plannable"] and report["contents"]["CT localizer"] == 1
    assert [volume["shape"] for volume in report["volumes"]] == [[28, 512, 512]]


def test_segmentations_match_their_pixels(tmp_path):
    shutil.unpack_archive(dicom("seg-liver"), tmp_path)
    case = read_case([tmp_path])
    liver = dcmread(tmp_path / "seg-liver" / "liver.dcm")
    slices = {image.ImagePositionPatient[2]: image for image in map(dcmread, tmp_path.rglob("0*"))}
    inside_hu = []
    for groups, mask in zip(liver.PerFrameFunctionalGroupsSequence, liver.pixel_array, strict=True):
        z_mm = groups.PlanePositionSequence[0].ImagePositionPatient[2]
        image = slices[min(slices, key=lambda z, z_mm=z_mm: abs(z - z_mm))]
        inside_hu += (image.pixel_array[mask > 0] - 1024).tolist()
    volume_cc = len(inside_hu) * 0.810547**2 / 1000
    assert by_name(case)["Liver"].volume_cc == pytest.approx(volume_cc, rel=1e-3)
    assert mean_hu(case, "Liver", stride=1) == pytest.approx(np.mean(inside_hu), abs=0.01)
    assert len(case.structures) == 6 and case.patient.position == "FFS"


@pytest.mark.parametrize(
    ("number", "slices", "warnings"),
    [
        ("1", 5, ["uneven"]),
        ("2", 4, ["sheared by 14.0°"]),
        ("3", 5, ["uneven", "sheared by 15.5°"]),
    ],
)
def test_tilted_and_uneven_series(number, slices, warnings):
    case = read_case([dicom("tilt-uneven-small")], Selection(series=number))
    assert case.ct.grid.shape[0] == slices
    assert all(warned(case, words) for words in warnings)


@pytest.fixture
def kept_open():
    """Closing a catalog stops the decoder's process, which is slow to start."""
    with contextlib.ExitStack() as stack:
        yield stack.enter_context


def test_each_transfer_syntax_decodes_alike_or_is_refused_by_name(tmp_path, kept_open):
    shutil.unpack_archive(dicom("transfer-syntaxes"), tmp_path)
    plain = dcmread(tmp_path / "transfer-syntaxes" / "CTImage.dcm")
    expected = np.maximum(plain.pixel_array.astype(float) - 1024, -1000)
    paths, undecodable = sorted(tmp_path.rglob("*.dcm")), []
    for path in paths:
        header = dcmread(path, stop_before_pixels=True)
        try:
            ct = load_ct(kept_open(open_catalog([path])).series[0])
        except InputError as error:
            assert header.file_meta.TransferSyntaxUID.name in error.message
            undecodable.append(header.file_meta.TransferSyntaxUID[-2:])
            continue
        lossy = header.get("LossyImageCompression") == "01"
        assert np.abs(ct.volume.values[0] - expected).mean() <= 30 * lossy, path.name
        assert any("lossy" in warning for warning in ct.warnings) == lossy
    assert len(paths) == 16 and set(undecodable) <= {"51", "53", "55"}


@pytest.mark.parametrize(
    ("name", "reason", "volumes", "structures"),
    [
        ("kv-rtimage", "NO_CT", 0, 0),
        ("breast-rt-oneslice", "TOO_FEW_SLICES", 1, 10),
        ("prostatephantom-eclipse-noct", "NO_CT", 0, 16),
        ("no-preamble", "NO_CT", 0, 3),
        ("enhanced-ct", "NOT_HOUNSFIELD", 1, 0),
        ("tilt-uneven-small", "DIFFERENT_PATIENTS", 3, 0),
        ("transfer-syntaxes", "TOO_FEW_SLICES", 1, 0),
    ],
)
def test_sets_that_cannot_be_planned_are_still_listed(name, reason, volumes, structures):
    report = inspect_inputs([dicom(name)])
    assert not report["plannable"] and report["obstacle"]["reason"] == reason
    assert report["obstacle"]["message"] in report["warnings"]
    assert (len(report["volumes"]), len(report["structures"])) == (volumes, structures)


@pytest.mark.slow
def test_inspect_for_scripts():
    done = ffm("inspect", dicom("lung-xio-002"), "--json")
    report = json.loads(done.stdout)
    assert done.returncode == 0
    assert report["volumes"][0]["shape"] == [111, 512, 512]
    assert report["volumes"][0]["spacing_mm"] == [3, 0.977, 0.977]
    found = {structure["name"]: structure for structure in report["structures"]}
    assert found["Lung L"]["volume_cc"] == pytest.approx(1964.4, rel=0.003)
    assert (found["Lung L"]["tissue"], found["PTV-1"]["tissue"]) == ("lungs", None)


def test_inspect_for_people():
    done = ffm("inspect", dicom("prostatephantom-eclipse-noct"))
    rows = [line.split()[:3] for line in done.stdout.splitlines()]
    assert done.returncode == 0 and ["CTV", "empty", "-"] in rows
    assert "RT plan 1 has 46 Gy in 23 fractions." in done.stdout
    assert "Cannot be planned as it is. The inputs hold no CT series" in done.stdout


def test_the_command_imports_only_what_its_input_needs(tmp_path):
    images = clinic.ct_series([0, 3])
    for image in images:
        image.compress(uid.JPEGLSLossless)
    (clinic.save(tmp_path, images) / "LICENSE").write_text("no image")
    done = ffm("inspect", tmp_path, env=os.environ | {"PYTHONVERBOSE": "1"})
    imported = set(re.findall(r"^import '([\w.]+)'", done.stderr, re.MULTILINE))
    assert "Ready to plan" in done.stdout and "pydicom" in imported
    unneeded = {"SimpleITK", "nibabel", "gdcm", "openjpeg", "grpc", "matplotlib", "spekpy"}
    assert not imported & {*unneeded, "xraylib", "ffmservice.intake.pilots.finding"}


def test_inspect_refuses_what_is_not_dicom(tmp_path):
    (tmp_path / "notes.txt").write_text("no images")
    done = ffm("inspect", tmp_path, "--json")
    assert (done.returncode, done.stdout) == (2, "")
    assert "1 × not DICOM" in done.stderr and "Traceback" not in done.stderr

"""`ffm simulate`, and the scanner as its own process."""

import numpy as np
import pydicom
import pytest

from ffmservice.core.errors import InputError
from ffmservice.devices.conformance import sweep
from ffmservice.devices.registry import create_device
from ffmservice.export.schedule import to_schedule
from ffmservice.geometry.case import Patient
from ffmservice.geometry.couch import CouchPose
from ffmservice.geometry.resampling import resample
from ffmservice.geometry.scanner import scanner_preset
from ffmservice.intake.reader import read_case
from ffmservice.v1 import scanner_pb2 as pb
from ffmservice.v1 import schedule_pb2
from ffmsim.phantoms import phantom
from ffmsim.remote.client import ScannerClient
from ffmsim.remote.launch import launch_scanner
from tests.support import ffm


@pytest.fixture(scope="module")
def address():
    flags = "--scanner", "truebeam-head", "--patient-position", "FFS"
    with launch_scanner("shepp-logan", *flags) as found:
        yield found


@pytest.fixture
def scanner(address):
    with ScannerClient(address) as client:
        client.move_couch(schedule_pb2.CouchPose())
        yield client


def schedule_for(preset):
    device = create_device("wedge", scanner_preset(preset))
    return to_schedule(sweep(device), Patient(), CouchPose(), "stock")


def xyz(point):
    return np.array([point.x_mm, point.y_mm, point.z_mm])


@pytest.mark.slow
def test_a_pilot_after_a_couch_shift_is_centred_elsewhere_in_the_patient(scanner, tmp_path):
    before = xyz(scanner.room().isocenter)
    room = scanner.move_couch(schedule_pb2.CouchPose(lateral_mm=10, longitudinal_mm=-20))
    np.testing.assert_allclose(xyz(room.isocenter) - before, (10, 0, -20))
    stages = []
    request = pb.AcquireRequest(protocol=pb.ProtocolScan(dose_share=0.1, views=60), pixel_mm=6)
    scanner.acquire(request, tmp_path, lambda stage, done: stages.append(stage))
    assert "Reconstructing" in stages
    assert len(list((tmp_path / "projections").iterdir())) == 60
    case = read_case([tmp_path / "ct"])
    assert case.patient.frame_of_reference_uid == room.frame_of_reference_uid
    np.testing.assert_allclose(
        case.ct.grid.corners_mm().mean(axis=0), xyz(room.isocenter), atol=0.01
    )
    at = tuple(np.round(case.ct.grid.to_index(before)).astype(int))
    assert case.ct.values[at] == pytest.approx(150, abs=60)


def test_localizers_come_over_the_wire(scanner, tmp_path):
    scanner.acquire(pb.AcquireRequest(localizers=pb.LocalizerScan()), tmp_path)
    widths = [
        (pydicom.dcmread(tmp_path / name).pixel_array[36] > 500).sum() * 2.5
        for name in ("frontal.dcm", "lateral.dcm")
    ]
    np.testing.assert_allclose(widths, (138, 184), atol=12)


def test_arming_reports_the_room_and_not_the_schedule(scanner):
    room = scanner.arm(schedule_for("truebeam-head"))
    assert (room.patient_id, room.patient_position) == ("FFM-SHEPP-LOGAN", "FFS")
    assert room.scanner_digest == scanner_preset("truebeam-head").digest()


def test_refusals_name_their_cause(scanner, tmp_path):
    cut = schedule_for("truebeam-head")
    del cut.frames[-1]
    delivered = pb.AcquireRequest(delivered=pb.DeliveredScan(delivery_id="x"))
    calls = {
        "SCHEDULE_DIGEST_MISMATCH": lambda: scanner.arm(cut),
        "CONTEXT_MISMATCH": lambda: scanner.arm(schedule_for("truebeam-thorax")),
        "COUCH_OUT_OF_RANGE": lambda: scanner.move_couch(schedule_pb2.CouchPose(roll_deg=1)),
        "SCAN_INVALID": lambda: scanner.acquire(pb.AcquireRequest(), tmp_path),
        "CONTROLLER_NOT_READY": lambda: scanner.acquire(delivered, tmp_path),
        "SETTINGS_INVALID": lambda: scanner.acquire(
            pb.AcquireRequest(protocol=pb.ProtocolScan(views=2)), tmp_path
        ),
    }
    for reason, call in calls.items():
        with pytest.raises(InputError) as caught:
            call()
        assert caught.value.reason == reason
    assert not list(tmp_path.iterdir())


def test_a_phantom_written_by_the_command_reads_back(tmp_path):
    flags = "--voxel-mm", 5, "--patient-position", "hfdr", "--out", tmp_path
    assert ffm("simulate", "phantom", "head", *flags).returncode == 0
    case, truth = read_case([tmp_path]), phantom("head", 5, "HFDR")
    assert case.patient.position == "HFDR"
    np.testing.assert_allclose(resample(case.ct, truth.ct.grid), truth.ct.values, atol=0.6)
    read, drawn = ({s.name: s.volume_cc for s in each.structures} for each in (case, truth))
    assert read["Brain"] == pytest.approx(drawn["Brain"], rel=0.02)
    assert ffm("simulate", "phantom", "head", *flags).returncode == 2


@pytest.mark.parametrize(
    ("words", "said"),
    [
        ("thorx --scanner truebeam-thorax", "Did you mean 'thorax'"),
        ("head", "Give either --scanner"),
        ("head --scanner diagnostic-ct --output rt-image", "curved"),
        ("head --scanner truebeam-head --dose-percent 0", "above 0"),
        ("head --scanner truebeam-head --pixel-mm 0.3", "larger --pixel-mm"),
    ],
)
def test_a_scan_that_cannot_be_taken_is_refused(tmp_path, words, said):
    result = ffm("simulate", "scan", *words.split(), "--out", tmp_path / "scan")
    assert (result.returncode, said in result.stderr) == (2, True), result.stderr
    assert not list(tmp_path.iterdir())

"""Each fault stops the beam and leaves a true record."""

import subprocess
import sys

import pytest

from ffmservice.core.errors import CancelledError, FfmError
from ffmservice.delivery.run import prepare_delivery, recover_delivery, run_delivery
from ffmservice.v1 import controller_pb2 as pb
from ffmservice.v1 import delivery_pb2
from ffmsim.controllers.journal import Journal
from ffmsim.controllers.launch import launch_controller
from tests.delivery.rig import deliver, link_to, linked, swept
from tests.support import ROOT


def assert_stopped(link, record, cause, frames=None):
    """The beam is off for good, and the record is the controller's own account."""
    assert record.outcome == delivery_pb2.DELIVERY_OUTCOME_STOPPED
    assert pb.StopCause.Name(record.stop_cause) == f"STOP_CAUSE_{cause}"
    assert record.message
    assert link.kickoff(record.delivery_id).state == pb.CONTROLLER_STATE_STOPPED
    assert list(record.frames) == link.read_back(record.delivery_id)
    assert record.exposed_frames == len(record.frames) < 900
    assert frames in (None, record.exposed_frames)
    assert link.describe().active_delivery_id == ""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fault", "cause", "frames", "said"),
    [
        # wedge_3 moves 0.083 mm in that frame, and may be 0.06 mm off.
        ("stuck:wedge_3@235", "ACTUATOR_STUCK", 235, "wedge_3"),
        ("offset:wedge_7@100=0.1", "POSITION_OUT_OF_TOLERANCE", 100, "wedge_7"),
        ("tube@50=1.2", "EXPOSURE_OUT_OF_TOLERANCE", 51, "120%"),
    ],
)
def test_the_controller_stops_at_a_hardware_fault(fault, cause, frames, said):
    with linked("--fault", fault) as link:
        record = deliver(link, "d", swept())
        assert_stopped(link, record, cause, frames)
    assert said in record.message
    assert max(record.largest_position_errors_mm) <= 0.06


def test_the_server_stops_a_controller_that_overlooks_a_fault():
    faults = "--fault", "blind", "--fault", "offset:wedge_0@20", "--fault", "stall@30"
    with linked(*faults, "--speed", 30) as link:
        record = deliver(link, "d", swept())
        assert_stopped(link, record, "POSITION_OUT_OF_TOLERANCE")
    assert "Frame 20" in record.message
    assert record.largest_position_errors_mm[0] == pytest.approx(1, abs=0.06)


@pytest.fixture(scope="module")
def stalling():
    """It plays 300 frames, and then waits with the delivery running."""
    with linked("--fault", "stall@300") as link:
        yield link


def raising_at_300(error):
    def progress(_, share):
        if share == 300 / 900:
            raise error

    return progress


def test_a_cancel_stops_the_beam(stalling):
    progress = raising_at_300(CancelledError("CANCELLED", ""))
    assert_stopped(stalling, deliver(stalling, "c", swept(), progress=progress), "CANCELLED", 300)


@pytest.mark.parametrize(
    ("error", "cause"), [(KeyboardInterrupt, "CANCELLED"), (OSError, "SERVER_FAULT")]
)
def test_an_exception_in_the_server_stops_the_beam(stalling, error, cause):
    stored = []
    with pytest.raises(error):
        deliver(
            stalling, error.__name__, swept(), progress=raising_at_300(error), persist=stored.append
        )
    assert_stopped(stalling, stored[-1], cause, 300)


def test_nothing_is_exposed_unless_the_record_can_be_stored(stalling):
    def full_disk(record):
        raise OSError

    with pytest.raises(OSError):
        deliver(stalling, "full", swept(), persist=full_disk)
    status = stalling.heartbeat("full")
    assert (status.state, status.exposed_frames) == (pb.CONTROLLER_STATE_STOPPED, 0)


def test_a_running_device_refuses_a_second_delivery(stalling):
    def progress(_, share):
        if share:
            with pytest.raises(FfmError, match="Another delivery"):
                deliver(stalling, "intruder", swept())
            raise CancelledError("CANCELLED", "")

    assert_stopped(stalling, deliver(stalling, "busy", swept(), progress=progress), "CANCELLED")


def test_a_stalled_scan_is_given_up(stalling):
    with link_to(stalling.settings.address, stall_s=1) as link:
        assert_stopped(link, deliver(link, "stalled", swept()), "STALLED")


SERVER = """
import os, signal, sys
from pathlib import Path
from tests.delivery.rig import deliver, link_to, swept

def persist(record):
    Path(sys.argv[2]).write_bytes(record.SerializeToString())
    if record.frames:
        os.kill(os.getpid(), signal.SIGKILL)

deliver(link_to(sys.argv[1], lease_s=2), "killed", swept(), persist=persist)
"""


@pytest.mark.slow
def test_a_killed_server_stops_the_beam_and_recovers_the_record(tmp_path):
    stored = tmp_path / "record"
    with linked("--speed", 1) as link:
        command = [sys.executable, "-c", SERVER, link.settings.address, stored]
        assert subprocess.run(command, cwd=ROOT, check=False).returncode == -9
        while link.complete("killed", 1).state == pb.CONTROLLER_STATE_RUNNING:
            pass
        left = delivery_pb2.DeliveryRecord.FromString(stored.read_bytes())
        assert left.outcome == delivery_pb2.DELIVERY_OUTCOME_RUNNING
        record = recover_delivery(link, left, swept())
        assert_stopped(link, record, "LEASE_EXPIRED")
    assert left.exposed_frames <= record.exposed_frames


def test_a_server_that_is_back_within_the_lease_stops_the_beam_itself(stalling):
    record = prepare_delivery(stalling, "back", swept(), swept().context)
    stalling.kickoff("back")
    assert_stopped(stalling, recover_delivery(stalling, record, swept()), "SERVER_FAULT")


@pytest.mark.slow
def test_a_cut_network_stops_the_beam_and_the_record_is_settled_later():
    with linked("--speed", 1, "--fault", "silence@5=4", lease_s=1) as link:
        record = deliver(link, "cut", swept())
        while record.outcome == delivery_pb2.DELIVERY_OUTCOME_UNCONFIRMED:
            assert record.stop_cause == pb.STOP_CAUSE_CONTROLLER_LOST
            record = recover_delivery(link, record, swept())
        assert_stopped(link, record, "LEASE_EXPIRED")


def test_a_short_break_in_the_network_does_no_harm():
    with linked("--speed", 100, "--fault", "silence@5=0.3") as link:
        assert deliver(link, "d", swept()).outcome == delivery_pb2.DELIVERY_OUTCOME_COMPLETED


@pytest.mark.slow
def test_a_crashed_controller_gives_its_account_after_a_restart(tmp_path):
    with linked("--state-dir", tmp_path, "--fault", "crash@123", lease_s=1) as link:
        prepared = prepare_delivery(link, "crash", swept(), swept().context)
        record = run_delivery(link, prepared, swept())
    assert record.outcome == delivery_pb2.DELIVERY_OUTCOME_UNCONFIRMED
    assert record.stop_cause == pb.STOP_CAUSE_CONTROLLER_LOST
    with linked() as forgetful:
        unsettled = recover_delivery(forgetful, record, swept())
    assert unsettled.outcome == delivery_pb2.DELIVERY_OUTCOME_UNCONFIRMED
    with linked("--state-dir", tmp_path) as link:
        assert_stopped(link, recover_delivery(link, record, swept()), "CONTROLLER_FAULT", 123)
        assert_stopped(link, deliver(link, "crash", swept()), "CONTROLLER_FAULT", 123)
        with pytest.raises(FfmError, match="another controller uses it"):
            launch_controller("wedge", "--state-dir", tmp_path).__enter__()


def test_the_journal_leaves_out_an_entry_that_was_cut_short(tmp_path):
    journal = Journal(tmp_path)
    for frame in range(3):
        status = pb.ControllerStatus(delivery_id="../d", exposed_frames=frame + 1)
        journal.append(status, pb.FrameReadBack(frame=frame))
    (file,) = tmp_path.glob("*.journal")
    file.write_bytes(file.read_bytes()[:-1])
    account = journal.read("../d")
    assert account.status.exposed_frames == len(account.frames) == 2

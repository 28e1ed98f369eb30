"""Deliveries that go well, and requests that must not expose."""

import copy
import dataclasses
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ffmservice.core.errors import FfmError, InputError
from ffmservice.delivery.checks import interlocks_for
from ffmservice.delivery.conformance import check_controller
from ffmservice.delivery.link import Link
from ffmservice.delivery.record import read_back_program
from ffmservice.delivery.run import prepare_delivery, run_delivery, stop_delivery
from ffmservice.delivery.settings import LinkSettings
from ffmservice.devices.conformance import sweep
from ffmservice.devices.registry import create_device
from ffmservice.export.schedule import to_program
from ffmservice.geometry.scanner import scanner_preset
from ffmservice.v1 import controller_pb2 as pb
from ffmservice.v1.delivery_pb2 import DELIVERY_OUTCOME_COMPLETED, DELIVERY_OUTCOME_STOPPED
from ffmsim.controllers.drives import Imperfections, drive_for
from ffmsim.controllers.launch import launch_controller
from tests.delivery.rig import deliver, link_to, linked, schedule_of, swept
from tests.devices.random_devices import SCANNERS, settings_of


@pytest.fixture(scope="module")
def link():
    with linked() as link:
        yield link


def test_the_record_holds_what_was_played(link):
    schedule, stored, shares = swept(), [], []
    record = deliver(
        link,
        "plain",
        schedule,
        persist=lambda record: stored.append(copy.deepcopy(record)),
        progress=lambda _, share: shares.append(share),
    )
    assert (record.outcome, record.exposed_frames) == (DELIVERY_OUTCOME_COMPLETED, 900)
    assert (stored[0].exposed_frames, stored[-1]) == (0, record)
    assert shares == sorted(shares)
    assert record.exposure_mas == pytest.approx(900 * 10 * 0.004, rel=1e-3)
    planned = to_program(schedule)
    errors_mm = np.abs(read_back_program(planned, record.frames).controls_mm - planned.controls_mm)
    assert errors_mm.max(axis=0) == pytest.approx(record.largest_position_errors_mm)
    assert 0.002 < errors_mm.max() < 0.06


def test_a_retry_never_exposes_twice(link):
    with ThreadPoolExecutor(3) as pool:
        records = list(pool.map(lambda _: deliver(link, "retried", swept()), range(3)))
    # From here on the account comes from the journal, which lists every pulse there ever was.
    deliver(link, "between", swept())
    late = prepare_delivery(link, "retried", swept(), swept().context)
    assert link.describe().active_delivery_id == ""
    assert link.kickoff("retried").state == pb.CONTROLLER_STATE_COMPLETED
    for record in (*records, run_delivery(link, late, swept())):
        assert [frame.frame for frame in record.frames] == list(range(900))
    assert link.heartbeat("retried").exposed_frames == 900


def test_a_busy_device_refuses_a_second_delivery(link):
    first = prepare_delivery(link, "first", swept(), swept().context)
    with pytest.raises(FfmError) as refusal:
        deliver(link, "second", swept())
    assert refusal.value.reason == "DEVICE_BUSY"
    assert stop_delivery(link, first, swept()).outcome == DELIVERY_OUTCOME_STOPPED
    assert run_delivery(link, first, swept()).exposed_frames == 0
    assert deliver(link, "second", swept()).outcome == DELIVERY_OUTCOME_COMPLETED


def test_yesterdays_schedule_is_refused_after_a_couch_shift(link):
    today = copy.deepcopy(swept().context)
    today.couch.longitudinal_mm += 4
    with pytest.raises(InputError, match="the couch is 4 mm off"):
        prepare_delivery(link, "shifted", swept(), today)
    with pytest.raises(FfmError, match="unknown"):
        link.heartbeat("shifted")


@pytest.mark.parametrize("other", [{"device": "aperture"}, {"material": "Cu"}])
def test_a_schedule_for_other_hardware_is_refused(link, other):
    with pytest.raises(InputError) as refusal:
        deliver(link, "other", swept(**other))
    assert refusal.value.reason == "CONTROLLER_MISMATCH"


@pytest.mark.slow
def test_a_helix_too_large_for_one_message_goes_there_and_back():
    program = sweep(create_device("fluid", scanner_preset("diagnostic-ct"), {"rows": 6}))
    helix = dataclasses.replace(program.acquisition, travel_mm=(0, 55))
    frames = helix.frame_count
    still = np.tile(program.controls_mm[0], (frames, 1)), np.full(frames, 10.0), np.ones(frames)
    schedule = schedule_of(type(program)(helix, program.device, *still))
    with (
        launch_controller("fluid", settings={"rows": 6}) as controller,
        link_to(controller.address) as link,
    ):
        record = deliver(link, "helix", schedule)
    assert (record.outcome, record.exposed_frames) == (DELIVERY_OUTCOME_COMPLETED, frames)
    assert min(schedule.ByteSize(), record.ByteSize()) > 4 * 2**20


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "values"), [("aperture", {}), ("fluid", {"variant": "binary", "rows": 1})]
)
def test_simulated_controllers_conform(name, values):
    scanner = scanner_preset("truebeam-thorax").with_protocol(frames=90)
    with (
        launch_controller(name, "--speed", 3, settings=values) as controller,
        link_to(controller.address) as link,
    ):
        findings = check_controller(link, create_device(name, scanner, values))
    assert [finding for finding in findings if finding.verdict == "fail"] == []


def test_the_suite_catches_a_faulty_controller(link):
    class Careless(Link):
        """As if the controller took a second delivery in place of the first."""

        def prepare(self, requests):
            if active := self.describe().active_delivery_id:
                self.stop(active)
            return super().prepare(requests)

    scanner = scanner_preset("truebeam-thorax").with_protocol(frames=30)
    with Careless(link.settings) as careless:
        findings = check_controller(careless, create_device("wedge", scanner))
    failed = [finding.detail for finding in findings if finding.verdict == "fail"]
    assert failed == ["a second delivery was accepted"]


def test_the_suite_asks_before_it_exposes_with_real_hardware(link):
    class Real(Link):
        def describe(self):
            return pb.DescribeResponse(simulated=False)

    with Real(link.settings) as real, pytest.raises(InputError, match="--allow-exposure"):
        check_controller(real, to_program(swept()).device)


@pytest.mark.parametrize("name", ["wedge", "fluid", "aperture"])
@settings(max_examples=10)
@given(data=st.data(), scanner=SCANNERS)
def test_a_sound_drive_follows_any_valid_schedule(name, data, scanner):
    program = sweep(create_device(name, scanner_preset(scanner), data.draw(settings_of(name))))
    drive = drive_for(program, Imperfections())
    errors_mm = [drive.move(command_mm) - command_mm for command_mm in program.controls_mm]
    interlocks = interlocks_for(program, LinkSettings(address="localhost:1"))
    assert np.all(np.abs(errors_mm) < interlocks.position_tolerances_mm)


def test_a_drive_trails_a_ramp_by_its_lag():
    program = sweep(create_device("wedge", scanner_preset("diagnostic-ct")))
    program.controls_mm[:] = np.linspace(1, 10.99, 1000)[:, None]  # 10 mm/s
    drive = drive_for(program, Imperfections(lag_ms=5, position_error=0))
    positions_mm = [drive.move(command_mm) for command_mm in program.controls_mm]
    assert program.controls_mm[-1] - positions_mm[-1] == pytest.approx(10 * 0.005)

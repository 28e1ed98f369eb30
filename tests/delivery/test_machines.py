"""A machine's limits and modes, as the delivery's checks and the simulated scanner see them."""

from dataclasses import replace

import numpy as np
import pytest

from ffmservice.core.errors import InputError
from ffmservice.delivery.checks import check_context, check_schedule
from ffmservice.devices.program import protocol_program
from ffmservice.devices.registry import create_device
from ffmservice.geometry.acquisition import Acquisition
from ffmservice.geometry.scanner import scanner_preset
from ffmservice.planning.options import PlanOptions
from ffmservice.planning.search.candidates import orbits, spectra, titled
from ffmsim.remote.modes import check_mode
from tests.delivery.rig import schedule_of

THORAX = scanner_preset("truebeam-thorax")


def unmodified(scanner, field_mm=None):
    field_mm = field_mm or scanner.collimated_mm(-50, 50)
    acquisition = Acquisition(scanner, (0.0, 0.0, 0.0), "HFS", field_mm)
    return protocol_program(acquisition, create_device("none", scanner))


def adapted(named):
    """One arc of each kind, at one voltage, with each foil and bowtie."""
    options = PlanOptions(roi="PTV", scanner=named, device="none", search_protocol=True)
    kinds = {(it.detector, it.protocol.arc_deg): it for it in orbits(named, options)}
    modes = [each for orbit in kinds.values() for each in spectra(orbit, options)]
    return [titled(each, named) for each in modes if each.protocol.kvp == named.protocol.kvp]


def with_machine(scanner, **changes):
    return scanner.changed(machine=scanner.machine.changed(**changes))


@pytest.mark.parametrize(
    ("program", "said"),
    [
        (unmodified(THORAX.with_protocol(start_angle_deg=-90)), "through its stop"),
        (unmodified(THORAX, (50, 80)), "collimator"),
        (unmodified(scanner_preset("xvi-head"), (-33, 33)), "collimator"),
        (unmodified(with_machine(THORAX, max_heat_kj=10)), "tube load"),
        (unmodified(with_machine(THORAX, max_power_kw=1)), "tube current"),
        (replace(unmodified(THORAX), current_ma=np.full(900, 17.0)), "does not offer 17 mA"),
        (replace(unmodified(THORAX), current_ma=np.linspace(15, 16, 900)), "from the first"),
    ],
)
def test_a_schedule_beyond_the_machines_limits_is_refused(program, said):
    with pytest.raises(InputError, match=said) as refusal:
        check_schedule(schedule_of(program))
    assert refusal.value.reason == "SCHEDULE_INVALID"


def test_a_schedule_without_a_machine_as_release_0_1_0_wrote_them_can_be_played():
    old = THORAX.changed(machine=None).with_protocol(start_angle_deg=-90)
    check_mode([THORAX], check_schedule(schedule_of(unmodified(old))))


def test_a_room_in_any_other_mode_is_refused():
    planned, *others = [schedule_of(unmodified(mode)).context for mode in adapted(THORAX)[::-1]]
    assert len(others) == 5
    for reported in others:
        with pytest.raises(InputError) as refusal:
            check_context(planned, reported)
        assert "scanner_digest" in refusal.value.metadata["fields"]


@pytest.mark.parametrize("name", ["truebeam-thorax", "truebeam-head", "xvi-pelvis"])
def test_the_simulated_scanner_takes_each_mode_that_a_search_can_choose(name):
    named = scanner_preset(name)
    for mode in adapted(named):
        check_mode([named], unmodified(mode))


def test_the_simulated_scanner_refuses_parts_and_limits_that_it_lacks():
    mode = adapted(THORAX)[-1]
    for changes in (
        {"tube": mode.tube.changed(filters_mm={"Cu": 1})},
        {"bowtie": THORAX.bowtie},
        {"detector": mode.detector.changed(offset_mm=5)},
    ):
        with pytest.raises(InputError, match="another scanner"):
            check_mode([THORAX], unmodified(mode.changed(**changes)))
    slip_ring = with_machine(THORAX, gantry_stops_deg=None).with_protocol(start_angle_deg=0)
    with pytest.raises(InputError, match="through its stop"):
        check_mode([THORAX], check_schedule(schedule_of(unmodified(slip_ring))))

"""Every plan keeps its machine's limits, and a scan must be physically possible."""

import functools
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import Phase, given, reject, settings
from hypothesis import strategies as st

from ffmservice import CouchPose, InfeasibleError, InputError, load_scanner, plan, replan
from ffmservice.core.progress import silent
from ffmservice.geometry.scanner import preset_text, scanner_names, scanner_preset
from ffmservice.planning.planner import build_model, fast_scan
from ffmservice.planning.search.ranking import search_protocol
from tests.planning.rig import coarse, plain, planned, thorax

THORAX = scanner_preset("truebeam-thorax")
LINACS = [name for name in scanner_names() if name != "diagnostic-ct"]
UNREACHABLE_SOURCE_DEG = {"truebeam": 90, "halcyon": 90, "xvi": 270}
unscattered = functools.partial(coarse, scatter=False, noise_model="quantum", voxel_mm=30)


def assert_within_machine(program, name):
    """From the frames alone, and the vendor's angle that the source cannot pass."""
    scanner, acquisition = program.acquisition.scanner, program.acquisition
    machine, kvp = scanner.machine, scanner.protocol.kvp
    angles_deg = acquisition.angle_deg(np.arange(acquisition.frame_count))
    assert len(set((angles_deg - UNREACHABLE_SOURCE_DEG[name.partition("-")[0]]) // 360)) == 1
    assert kvp * program.current_ma.max() <= 1000 * machine.max_power_kw * (1 + 1e-9)
    assert kvp * program.exposure_mas.sum() <= 1000 * machine.max_heat_kj * (1 + 1e-9)
    low_mm, high_mm = acquisition.field_mm
    if name.startswith("xvi"):
        assert low_mm == -high_mm and round(2 * high_mm) in (135, 178, 267)
    else:
        assert max(low_mm, -high_mm) <= machine.blade_overtravel_mm
    if program.device.name == "none":
        (current_ma,), (pulse_ms,) = set(program.current_ma), set(program.pulse_ms)
        assert current_ma in machine.currents_ma and pulse_ms in machine.pulses_ms
    assert program.violations() == []


@pytest.mark.slow
@settings(max_examples=10, phases=[Phase.generate])
@given(data=st.data())
@pytest.mark.parametrize("position", ["HFS", "FFS"])
def test_no_schedule_breaks_a_machines_limits(position, data):
    draw = np.random.default_rng([data.draw(st.integers(0, 2**30)), position == "FFS"])
    name = draw.choice(LINACS)
    scanner = scanner_preset(name)
    arc_deg = scanner.protocol.arc_deg * draw.choice([1, -1])
    machine = scanner.machine.changed(
        max_power_kw=draw.uniform(11, 20),
        max_heat_kj=draw.uniform(60, 250),
        voltages_kv=(100,),
        foils={},
    )
    scanner = scanner.changed(machine=machine).with_protocol(
        start_angle_deg=draw.uniform(-360, 360), arc_deg=arc_deg
    )
    case = thorax(position)
    options = unscattered(
        scanner=scanner,
        device=draw.choice(["none", "bowtie", "wedge"]),
        search_protocol=draw.random() < 0.4,
        isocenter_mm=np.add(case.isocenters[0].position_mm, (0, 0, draw.uniform(-85, 85))).tolist(),
        scan_margin_mm=0,
        roi_margin_mm=0,
    )
    model = build_model(case, options)
    try:
        scan = (
            search_protocol(model, fast_scan, silent)[1]
            if options.searches
            else fast_scan(model, silent)
        )
    except InfeasibleError:  # such as too little heat to reach the floor on counts
        reject()
    assert_within_machine(scan.program, name)


@pytest.mark.parametrize("name", LINACS)
def test_a_presets_own_arc_and_exposure_lie_within_its_machine(name):
    scanner = scanner_preset(name)
    protocol, machine = scanner.protocol, scanner.machine
    assert all(
        abs(deg) <= 180 for deg in machine.gantry_deg(protocol.start_angle_deg, protocol.arc_deg)
    )
    assert protocol.current_ma in machine.currents_ma and protocol.pulse_ms in machine.pulses_ms
    assert scanner.bowtie in scanner.fan[1].bowties.values()


@pytest.mark.slow
def test_the_heat_binds_a_wedge_and_a_schedule_past_a_limit_is_found():
    heat_kj = 0.6 * 0.125 * plain().summary["total_mas"]
    made = planned_on(THORAX.changed(machine=THORAX.machine.changed(max_heat_kj=heat_kj)))
    assert 0.97 < 0.125 * made.summary["total_mas"] / heat_kj <= 1
    hotter = replace(made.program, current_ma=1.1 * made.program.current_ma)
    assert "tube load" in " ".join(hotter.violations())
    scan = made.program.acquisition
    turned = replace(scan, scanner=scan.scanner.with_protocol(start_angle_deg=0), field_mm=(40, 90))
    assert [text.split()[1] for text in replace(made.program, acquisition=turned).violations()] == [
        "arc",
        "collimator",
    ]


def planned_on(scanner, **changes):
    return plan(thorax(), coarse(scanner=scanner, scatter=False, **changes))


def test_an_arc_through_the_gantrys_stop_is_moved_with_a_warning():
    scanner = scanner_preset("truebeam-spotlight").with_protocol(start_angle_deg=78)
    made = planned_on(scanner, device="none")
    assert made.schedule.context.start_angle_deg == 90
    assert "ARC_MOVED" in made.summary["warning_codes"]


def test_a_moved_arc_stays_moved_among_saved_modes():
    scanner = scanner_preset("truebeam-spotlight").with_protocol(start_angle_deg=0)
    made = planned_on(scanner, device="none", modes=["truebeam-pelvis-large"])
    assert_within_machine(made.program, "truebeam")


def test_a_scanner_without_a_machine_keeps_its_arc_and_has_any_current():
    scanner = THORAX.changed(machine=None).with_protocol(start_angle_deg=-90)
    made = planned_on(scanner, device="none", goal="least-dose", noise_ratio=0.9)
    assert made.schedule.context.start_angle_deg == 270
    assert 18 < made.program.current_ma[0] < 19 and made.program.violations() == []


def test_a_couch_far_to_the_side_may_meet_the_gantry():
    x, y, z = plain().summary["isocenter_mm"]
    made = planned_on(THORAX, device="none", isocenter_mm=(x - 100, y - 50, z))
    assert "GANTRY_MAY_COLLIDE" in made.summary["warning_codes"]
    assert "GANTRY_MAY_COLLIDE" not in plain().summary["warning_codes"]


@pytest.mark.parametrize("couch", [{"longitudinal_mm": 115}, {"vertical_mm": -1e9}])
def test_a_replan_that_sees_none_of_the_roi_is_refused(couch):
    with pytest.raises(InputError) as caught:
        replan(plain(), CouchPose(**couch))
    assert caught.value.reason == "ROI_OUTSIDE_FIELD"


@pytest.mark.parametrize(
    ("changes", "reason", "words"),
    [
        ({"isocenter_mm": (1e9, 0, 65)}, "ROI_OUTSIDE_FIELD", "--isocenter"),
        ({"scan_range_mm": (65, 65.0001)}, "SETTINGS_INVALID", "scan_range_mm"),
        ({"scanner": THORAX.changed(source_detector_mm=1100)}, "SCANNER_HITS_PATIENT", "detector"),
        ({"search_kvp": (1e6,)}, "SETTINGS_INVALID", "kvp"),
    ],
)
def test_an_impossible_scan_is_refused(changes, reason, words):
    with pytest.raises(InputError) as caught:
        plan(thorax(), coarse(**changes))
    assert (caught.value.reason, words in caught.value.message) == (reason, True)


@pytest.mark.parametrize(
    ("edits", "key"),
    [
        (
            {"axis_mm = 1000": "axis_mm = 100", "detector_mm = 1500": "detector_mm = 150"},
            "source_axis_mm",
        ),
        ({"pitch_mm = 0.388": "pitch_mm = 388"}, "column_pitch_mm"),
        ({"[tube]": "[tube]\noutput_scale = 95"}, "output_scale"),
        ({"kvp = 125": "kvp = 125000", "max_kvp = 140": "max_kvp = 140000"}, "kvp"),
        ({"kvp = 125": "kvp = 5", "min_kvp = 40": "min_kvp = 1"}, "kvp"),
        ({"current_ma = 15": "current_ma = 500"}, "current_ma"),
    ],
)
def test_a_scanners_file_in_other_units_is_refused_by_key(tmp_path, edits, key):
    text = preset_text("truebeam-thorax")
    for line, faulty in edits.items():
        text = text.replace(line, faulty)
    (tmp_path / "own.toml").write_text(text, "utf-8")
    with pytest.raises(InputError, match=key):
        load_scanner(tmp_path / "own.toml")


def test_a_dose_well_over_the_protocols_is_warned_of():
    high = planned(device="none", dose_msv=3.8 * plain().summary["effective_dose_msv"])
    assert "DOSE_ABOVE_PROTOCOL" in high.summary["warning_codes"]
    assert "DOSE_ABOVE_PROTOCOL" not in plain().summary["warning_codes"]

"""A pilot's dose, against the planner's dose model of a scan with the same beam."""

import pytest

from ffmservice.core.errors import InputError
from ffmservice.geometry.scanner import scanner_preset
from ffmservice.intake.reader import read_case
from ffmservice.intake.selection import Selection
from ffmservice.planning.planner import build_model, plan
from ffmservice.planning.prepare import prepare_anatomy
from ffmsim.scanner.protocols import protocol_scan
from ffmsim.scanner.scan import Physics
from ffmsim.scanner.session import Session
from tests.pilots import rig

LENGTH_MM = 96
"""Of the scan, and of `rig.cone_beam`."""
OPTIONS = rig.options(
    isocenter_mm=tuple(rig.ISOCENTER), scan_range_mm=(250 - LENGTH_MM / 2, 250 + LENGTH_MM / 2)
)
PROTOCOL_MAS = 270


def read(*inputs, **settings):
    return read_case(inputs, Selection(pilot={"align": "never"} | settings))


def share(case, **changes):
    """Of the protocol's dose."""
    scene = build_model(case, OPTIONS.changed(**changes))
    return scene.anatomy.facts.pilot_dose_msv / scene.beam.protocol.total(scene.dose.effective_msv)


@pytest.mark.slow
def test_projections_with_2_percent_of_the_charge_cost_2_percent(tmp_path, planning_ct):
    place, physics = tuple(rig.ISOCENTER), Physics(scatter=False)
    program = protocol_scan(OPTIONS.scanner, place, "HFS", 0.02, 40, LENGTH_MM)
    assert program.exposure_mas.sum() == pytest.approx(0.02 * PROTOCOL_MAS)
    session = Session(read(planning_ct), place, physics=physics)
    session.write_scan(program, tmp_path, ["rt-image"], pixel_mm=6)
    # With scatter, the pilot's photons are followed by another engine than the protocol's.
    assert share(read(tmp_path, planning_ct), scatter=True) == pytest.approx(0.02, rel=0.05)


def test_a_volume_costs_its_share_of_the_protocols_charge(pilots, planning_ct):
    case = read(pilots["volume"], planning_ct, mas=0.1 * PROTOCOL_MAS)
    assert share(case) == pytest.approx(0.1, rel=0.05)


def test_localizers_cost_what_a_turn_with_as_many_photons_does(pilots, planning_ct):
    scanner = scanner_preset("diagnostic-ct").with_protocol(pitch=0)
    turn_mas = (
        scanner.protocol.frames * scanner.protocol.current_ma * scanner.protocol.pulse_ms / 1e3
    )
    # Two sweeps of 18 mAs through 2.5 mm, from 570 mm away.
    alike = 2 * 18 * 2.5 / (turn_mas * scanner.beam_length_mm) * (scanner.source_axis_mm / 570) ** 2
    case = read(pilots["localizers"], planning_ct, kind="localizers")
    assert share(case, scanner=scanner) == pytest.approx(alike, rel=0.15)


def test_the_scan_gets_what_the_pilot_leaves(pilots, planning_ct):
    case = read(pilots["volume"], planning_ct, dose_msv=0.03)
    summary = plan(case, OPTIONS.changed(dose_msv=0.1)).summary
    assert summary["effective_dose_msv"] == pytest.approx(0.07, rel=0.01)
    after = 0.7 * summary["gain"]["conventional"]
    assert summary["gain_after_pilot"] == pytest.approx(after, rel=0.01)


def test_a_dose_that_cannot_be_known_is_asked_for(pilots, planning_ct):
    def warnings(case):
        return prepare_anatomy(case, OPTIONS)[0].facts.warnings

    assert rig.warned(warnings(read(pilots["volume"], planning_ct)), "dose is unknown")
    assert not rig.warned(warnings(read(planning_ct)), "dose is unknown")
    with pytest.raises(InputError, match=r"150 kV.*dose_msv="):
        warnings(read(pilots["volume"], planning_ct, mas=5, kvp=150))

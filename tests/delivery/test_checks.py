"""Refusals that come before any exposure."""

import copy
import functools
import math

import pytest

from ffmservice.core.errors import InputError
from ffmservice.delivery.checks import check_context, check_schedule
from ffmservice.delivery.settings import LinkSettings, Tolerances
from ffmservice.export.schedule import schedule_digest
from tests.delivery.rig import swept


def shifted(message, field, by):
    changed = copy.deepcopy(message)
    *path, name = field.split(".")
    owner = functools.reduce(getattr, path, changed)
    setattr(owner, name, getattr(owner, name) + by)
    return changed


NUMBERS = {
    **dict.fromkeys(["isocenter.x_mm", "isocenter.y_mm", "isocenter.z_mm"], 1.0),
    **dict.fromkeys(["couch.lateral_mm", "couch.longitudinal_mm", "couch.vertical_mm"], 1.0),
    **dict.fromkeys(["couch.rotation_deg", "couch.pitch_deg", "couch.roll_deg"], 0.5),
    **dict.fromkeys(["start_angle_deg", "arc_deg", "tube_voltage_kv"], 0.5),
}


@pytest.mark.parametrize(("field", "tolerance"), NUMBERS.items())
def test_each_number_has_its_tolerance(field, tolerance):
    planned = swept().context
    check_context(planned, shifted(planned, field, -tolerance))
    for error in (1.01 * tolerance, -1.01 * tolerance, math.nan, math.inf):
        with pytest.raises(InputError) as refusal:
            check_context(planned, shifted(planned, field, error))
        assert refusal.value.reason == "CONTEXT_MISMATCH"
        assert field.startswith(refusal.value.metadata["fields"])


def test_every_text_must_match_and_is_kept_out_of_the_message():
    planned = swept().context
    texts = [field.name for field in planned.DESCRIPTOR.fields if field.type == field.TYPE_STRING]
    assert len(texts) == 7
    for field in texts:
        with pytest.raises(InputError) as refusal:
            check_context(planned, shifted(planned, field, "x"))
        assert refusal.value.metadata["fields"] == field
        assert "1729" not in refusal.value.message


def test_angles_wrap_but_the_arcs_direction_counts():
    planned = swept().context
    check_context(planned, shifted(planned, "start_angle_deg", -360))
    check_context(planned, shifted(planned, "couch.rotation_deg", 359.8))
    with pytest.raises(InputError, match="the arc is 720"):
        check_context(planned, shifted(planned, "arc_deg", -720))


def test_a_site_sets_its_own_tolerance():
    planned = swept().context
    check_context(planned, shifted(planned, "couch.lateral_mm", 2), Tolerances(position_mm=2))


def test_a_pose_left_out_is_not_taken_for_zero():
    reported = copy.deepcopy(swept().context)
    reported.ClearField("isocenter")
    with pytest.raises(InputError, match="did not report"):
        check_context(swept().context, reported)


def test_an_edited_schedule_is_refused():
    with pytest.raises(InputError, match="changed after planning"):
        check_schedule(shifted(swept(), "context.couch.vertical_mm", 5))


@pytest.mark.parametrize(
    ("field", "value", "said"),
    [
        ("tube_current_ma", 700, "tube current"),
        ("pulse_ms", math.nan, "pulse"),
        ("tube_voltage_kv", 140, "tube voltage"),
        ("source_angle_deg", 5, "angles"),
        ("couch_offset_mm", 5, "couch travel"),
    ],
)
def test_a_fresh_digest_does_not_excuse_a_bad_frame(field, value, said):
    schedule = copy.deepcopy(swept())
    setattr(schedule.frames[400], field, value)
    schedule.digest = schedule_digest(schedule)
    with pytest.raises(InputError, match=said):
        check_schedule(schedule)


def test_the_ideal_device_cannot_be_delivered():
    with pytest.raises(InputError, match="No hardware"):
        check_schedule(swept("ideal"))


@pytest.mark.parametrize(
    "settings",
    [
        {"address": "controller.example:1"},
        {"address": "localhost.example:1", "ca": "ca.pem"},
        {"address": "192.0.2.1:1", "token_file": "token"},
        {"address": "localhost:1", "cert": "cert.pem"},
        {"address": "localhost"},
        {"address": "localhost:65536"},
    ],
)
def test_settings_for_an_unprotected_or_malformed_link_are_refused(settings):
    with pytest.raises(InputError):
        LinkSettings.parse(settings)

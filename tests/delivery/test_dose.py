"""The fluence and the dose in the record of a planned scan."""

import numpy as np
import pytest

from ffmservice.core.errors import InputError
from ffmservice.delivery.record import add_frames, score_delivery
from ffmservice.v1 import delivery_pb2
from tests.delivery.rig import deliver, linked, swept
from tests.devices.test_planned import planned


@pytest.fixture(scope="module")
def plan():
    return planned("truebeam-thorax", "wedge")


@pytest.fixture(scope="module")
def record(plan):
    with linked() as link:
        return deliver(link, "d", plan.schedule)


def cut_short(plan, record, frames, outcome):
    short = delivery_pb2.DeliveryRecord(
        format_version=1, schedule_digest=record.schedule_digest, outcome=outcome
    )
    add_frames(short, record.frames[:frames], plan.schedule)
    return score_delivery(plan, short)


@pytest.mark.slow
def test_a_whole_scan_gives_the_planned_dose(plan, record):
    scored, fluence = score_delivery(plan, record)
    dose = scored.dose
    assert dose.effective_dose_msv == pytest.approx(plan.summary["effective_dose_msv"], rel=0.005)
    assert dose.effective_dose_at_most_msv == dose.effective_dose_msv
    assert 0 < dose.fluence_error < 0.01
    assert fluence == pytest.approx(plan.fields["fluence"], rel=0.05)
    assert dict(dose.organ_doses_mgy) == pytest.approx(plan.exposure().organ_doses_mgy, rel=0.01)
    assert max(dose.organ_doses_mgy.values()) > 0


def test_a_stopped_scan_gives_the_dose_of_its_views(plan, record):
    fields = plan.fields
    half = len(fields["fluence"]) // 2
    frames = half * 900 // len(fields["fluence"])
    scored, fluence = cut_short(plan, record, frames, delivery_pb2.DELIVERY_OUTCOME_STOPPED)
    expected_msv = np.sum(fields["fluence"][:half] * fields["dose_per_photon"][:half])
    assert scored.dose.effective_dose_msv == pytest.approx(expected_msv, rel=0.005)
    assert not fluence[half:].any()


def test_an_unconfirmed_scan_may_have_given_anything_up_to_the_whole_dose(plan, record):
    dose = cut_short(plan, record, 0, delivery_pb2.DELIVERY_OUTCOME_UNCONFIRMED).record.dose
    assert dose.effective_dose_msv == 0
    assert dose.effective_dose_at_most_msv == pytest.approx(dose.planned_effective_dose_msv)


def test_a_record_is_scored_only_with_its_own_plan(plan):
    other = delivery_pb2.DeliveryRecord(format_version=1, schedule_digest=swept().digest)
    with pytest.raises(InputError, match="another schedule"):
        score_delivery(plan, other)

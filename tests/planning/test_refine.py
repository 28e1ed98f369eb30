"""The matrix-free engine under the planner, priors, and the protocol search."""

import pytest

from ffmservice import plan
from ffmservice.export.schedule import to_program
from ffmservice.planning.optimise.engines import matrix_free_loss
from tests.devices.random_devices import assert_playable
from tests.planning.rig import coarse, noise_hu, plain, planned, scene, thorax


@pytest.mark.slow
def test_a_refined_plan_gives_its_loss_with_a_standard_error():
    refined = planned(refine=True, prior={"known_support": True})
    summary = refined.summary
    found = summary["refinement"]
    assert (summary["reconstruction"], summary["gain_method"][:11]) == (
        "statistical",
        "matrix-free",
    )
    assert 0 < found["loss_standard_error_per_mm2"] < 0.1 * found["loss_per_mm2"]
    assert found["improvement"] > 1.01  # 1 would mean that the start was kept
    assert summary["gain"]["conventional"] - 3 * found["gain_standard_error"]["conventional"] > 1
    assert_playable(to_program(refined.schedule))


@pytest.mark.parametrize(
    "prior",
    [{"known_support": True}, {"known_structures": ["Lung_L"]}, {"uncertainty_hu": {"body": 0.05}}],
)
def test_prior_knowledge_lowers_the_loss(prior):
    def loss(**changes):
        here = scene(refine=True, **changes)
        return matrix_free_loss(here, here.beam.bowtie).score(here.beam.protocol.information).loss

    assert loss(prior=prior) < 0.997 * loss()


def test_a_prior_without_refine_is_refused():
    with pytest.raises(ValueError, match="add refine"):
        coarse(prior={"known_support": True})


@pytest.mark.slow
def test_the_search_turns_a_short_arc_and_reports_that_gain_apart():
    options = coarse(scanner="truebeam-spotlight", scatter=False, voxel_mm=16)
    own = plan(thorax(), options)
    found = plan(thorax(), options.changed(search_arc_start=True, search_kvp=(100,)))
    search = found.summary["search"]
    assert found.schedule.context.start_angle_deg % 360 == search["start_angle_deg"]
    assert found.schedule.context.tube_voltage_kv == search["kvp"]
    assert search["gain"] == max(each["gain"] for each in search["tried"]) > 1.02
    assert search["gain"] == pytest.approx((noise_hu(own) / noise_hu(found)) ** 2, rel=1e-3)
    assert found.summary["effective_dose_msv"] <= 1.001 * own.summary["effective_dose_msv"]


def test_the_search_keeps_the_protocol_where_nothing_beats_it():
    found = planned(search_kvp=(50,))
    assert (found.summary["search"]["ranked"], found.summary["search"]["gain"]) == (2, 1)
    assert found.schedule.frames == plain().schedule.frames

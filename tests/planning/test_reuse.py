"""A second plan of one patient reuses the transport, and is the plan that it would have been."""

import functools
from dataclasses import replace

import pytest

from ffmservice import CouchPose, PlanOptions, Volume, load_plan, plan, replan, save_plan
from ffmservice.planning.model.transport import PatientTransport
from ffmservice.planning.origin import DESIGN_OPTIONS
from ffmservice.planning.planner import can_reuse
from ffmservice.planning.prepare import prepare_anatomy
from tests.planning.rig import coarse, thorax


def rough(**changes):
    return coarse(voxel_mm=40, **changes)


@functools.cache
def first():
    return plan(thorax(), rough())


def reusing(earlier, options):
    stages = []
    made = plan(thorax(), options, lambda stage, done: stages.append(stage), reuse=earlier)
    assert made._model.transport.dose_model._primary is earlier._model.transport.dose_model._primary
    return made, stages


@pytest.mark.slow
def test_another_goal_device_and_task_need_no_anatomy_in_memory_or_from_disk(tmp_path):
    options = rough(goal="least-dose", device="none", task="bone", limits={"total_mas": 900})
    fresh = plan(thorax(), options)
    save_plan(replan(first(), CouchPose(lateral_mm=3)), tmp_path)
    for earlier in (first(), load_plan(tmp_path)):
        made, stages = reusing(earlier, options)
        assert (made.schedule, made.summary) == (fresh.schedule, fresh.summary)
        assert "Building the sensitivity map" not in stages


@pytest.mark.slow
def test_a_limit_on_a_new_structure_keeps_the_transport():
    options = rough(limits={"organ_mean_mgy": {"Breast_R": 1.0}})
    made, fresh = reusing(first(), options)[0], plan(thorax(), options)
    assert (made.schedule, made.summary) == (fresh.schedule, fresh.summary)
    assert "Breast_R" in made.summary["scans"]["plan"]["organ_doses_mgy"]


@pytest.mark.slow
def test_a_plan_whose_search_chose_other_rays_is_reused_from_the_named_protocol(tmp_path):
    options = rough(device="none", search_protocol=True)
    searched = plan(thorax(), options)
    assert searched.program.acquisition != first().program.acquisition
    save_plan(searched, tmp_path)
    assert reusing(load_plan(tmp_path), options)[0].summary == searched.summary


@pytest.mark.parametrize(
    "change",
    [{"roi": "Heart"}, {"seed": 1}, {"sex": "male"}, {"see": "body"}, {"noise_model": "quantum"}],
    ids=str,
)
def test_other_options_reuse_nothing(change):
    assert not can_reuse(first()._model.transport, thorax(), rough(**change))


def test_a_case_that_a_program_has_changed_reuses_nothing():
    case, kept = thorax(), first()._model.transport
    hu = case.ct.values.copy()
    assert can_reuse(kept, replace(case, ct=Volume(hu, case.ct.grid)), rough())
    hu[5, 5, 5] += 1
    for other in (
        replace(case, ct=Volume(hu, case.ct.grid)),
        replace(case, structures=case.structures[:-1]),
        replace(case, patient=replace(case.patient, id="another")),
    ):
        assert not can_reuse(kept, other, rough())


def test_the_transport_reads_no_option_that_is_said_not_to_matter():
    read = set()

    class Watched(PlanOptions):
        def __getattribute__(self, name):
            read.add(name)
            return super().__getattribute__(name)

    options = Watched(roi="PTV", scanner="truebeam-thorax", scatter=False)
    read.clear()
    anatomy, acquisition = prepare_anatomy(thorax(), options)
    assert read & DESIGN_OPTIONS == {"limits", "prior"}  # for their names
    read.clear()
    PatientTransport.simulate(anatomy, acquisition, options, lambda *_: None)
    assert "seed" in read and not read & DESIGN_OPTIONS

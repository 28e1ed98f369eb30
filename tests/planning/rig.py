"""A coarse thorax, whose dose model all the planning tests share."""

import functools

from ffmservice import PlanOptions
from ffmservice.planning.model.scan_model import ScanModel
from ffmservice.planning.planner import build_model, plan_model
from ffmsim.phantoms import phantom


@functools.cache
def thorax(position="HFS"):
    return phantom("thorax", voxel_mm=6, position=position)


def coarse(**changes):
    return PlanOptions(**{"roi": "PTV", "scanner": "truebeam-thorax", "voxel_mm": 20, **changes})


@functools.cache
def _scene():
    # Naming the regions here keeps them in the anatomy, for the tests that limit or know them.
    organs = dict.fromkeys(["Breast_R", "Heart", "PTV"], 1e6)
    limits = {"organ_mean_mgy": organs, "voxel_max_mgy": {"body": 1e6, "Lung_L": 1e6}}
    return build_model(thorax(), coarse(limits=limits))


def scene(**changes):
    """For options that leave the anatomy and the rays as they are."""
    return ScanModel(_scene().transport, _scene().acquisition, coarse(**changes))


def planned(**changes):
    return plan_model(scene(**changes))


@functools.cache
def plain(device="wedge", reconstruction="stock"):
    return planned(device=device, reconstruction=reconstruction)


def organ_mgy(plan, name, scan="plan"):
    return plan.summary["scans"][scan]["organ_doses_mgy"][name]


def noise_hu(plan, scan="plan"):
    return plan.summary["scans"][scan]["noise_hu"]

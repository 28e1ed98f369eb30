"""Each engine's saving over the conventional scan, all scored by the exact loss."""

import functools
from dataclasses import replace

from ffmservice.core.progress import silent
from ffmservice.design.exact import ExactLoss, weighting
from ffmservice.design.loss import Score
from ffmservice.devices.registry import create_device
from ffmservice.geometry.scanner import scanner_preset
from ffmservice.planning.optimise.engines import Engine, prior_precision
from ffmservice.planning.optimise.goals import baseline_task, pursue
from ffmservice.planning.options import PlanOptions
from ffmservice.planning.planner import fast_scan, set_scene
from ffmservice.planning.refine import refined_scan
from ffmservice.projection.matrix import projection_matrix
from ffmsim.phantoms import phantom

GEOMETRIES = ("full turn", "half-fan", "short arc", "truncated", "60 mm off the plane")


@functools.cache
def _patient():
    return phantom("thorax", voxel_mm=5)


def small_scene(geometry, rows, voxel_mm):
    """The thorax phantom in a 2D fan (one row) or in a cone."""
    base = scanner_preset("truebeam-thorax")
    centred = scanner_preset("truebeam-spotlight")
    wide = {"offset_mm": 0, "columns": 1600}
    detector, bowtie, protocol = {
        "half-fan": ({}, base.bowtie, {}),
        "short arc": (wide, scanner_preset("diagnostic-ct").bowtie, {"arc_deg": 210}),
        "truncated": ({"offset_mm": 0}, centred.bowtie, {}),
    }.get(geometry, (wide, scanner_preset("diagnostic-ct").bowtie, {}))
    if detector is wide:  # that bowtie is for a fan twice as wide
        bowtie = bowtie.changed(fan_angle_deg=[angle / 2 for angle in bowtie.fan_angle_deg])
    if rows == 1:
        detector = {**detector, "rows": 1, "row_pitch_mm": 15.0}
    scanner = base.changed(
        detector=base.detector.changed(**detector),
        bowtie=bowtie,
        protocol=base.protocol.changed(**protocol),
    )
    x, y, z = _patient().isocenters[0].position_mm
    across = (x, y) if geometry == "truncated" else (0, 0)
    options = PlanOptions(
        roi="PTV",
        scanner=scanner,
        reconstruction="statistical",
        isocenter_mm=(*across, z - 60 * (geometry == "60 mm off the plane")),
        voxel_mm=voxel_mm,
        scatter=False,
    )
    return set_scene(_patient(), options)


class _OnSinogram:
    def __init__(self, exact):
        self._exact = exact

    def score(self, information):
        score = self._exact.score(information.ravel())
        return Score(score.loss, score.slope.reshape(information.shape))


def exact_engine(scene, rounds=25):
    exact = ExactLoss(
        projection_matrix(scene.projector),
        weighting(scene.voxel_weights.ravel()),
        prior_precision(scene).ravel(),
    )
    return Engine(_OnSinogram(exact), rounds, None, None)


def savings(scene, device_name):
    """By engine."""
    scene = type(scene)(scene.physics, scene.acquisition, scene.options.changed(device=device_name))
    exact, dose_msv = exact_engine(scene), scene.protocol.total(scene.cost_msv)
    device = create_device(device_name, scene.acquisition.scanner)
    fast = fast_scan(scene, silent)
    scans = {
        "exact": pursue(
            baseline_task(scene, device, exact, dose_msv), fast.as_start(scene.binning), silent
        ),
        "fast": fast,
        "matrix-free": refined_scan(scene, fast, silent).scan,
    }
    conventional = pursue(
        baseline_task(scene, scene.bowtie, replace(exact, rounds=8), dose_msv), None, silent
    )

    def price(scan):
        return exact.loss.score(scan.beamlets.information).loss * scan.beamlets.total(
            scene.cost_msv
        )

    return {name: 1 - price(scan) / price(conventional) for name, scan in scans.items()}

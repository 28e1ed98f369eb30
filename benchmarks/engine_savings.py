"""Each engine's saving over the conventional scan, all scored by the exact loss."""

import functools
from dataclasses import replace

import numpy as np

from ffmservice import PlanOptions
from ffmservice.core.progress import silent
from ffmservice.design.losses.exact import ExactLoss, weighting
from ffmservice.design.losses.loss import Score
from ffmservice.devices.registry import create_device
from ffmservice.geometry.scanner import scanner_preset
from ffmservice.planning.workbench import (
    Engine,
    ScanModel,
    baseline_optimisation,
    build_model,
    fast_scan,
    optimise,
    prior_precision,
    refined_scan,
)
from ffmservice.projection.matrix import projection_matrix
from ffmsim.phantoms import phantom

GEOMETRIES = ("full turn", "half-fan", "short arc", "truncated", "60 mm off the plane")


@functools.cache
def _patient():
    return phantom("thorax", voxel_mm=5)


def small_model(geometry, rows, voxel_mm):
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
        noise_model="quantum",
    )
    return build_model(_patient(), options)


class _OnSinogram:
    def __init__(self, exact):
        self._exact = exact

    def score(self, information):
        score = self._exact.score(information.ravel())
        return Score(score.loss, score.slope.reshape(information.shape))


def exact_engine(scene, rounds=15):
    exact = ExactLoss(
        projection_matrix(scene.image.projector),
        weighting(scene.image.voxel_weights.ravel()),
        prior_precision(scene).ravel(),
    )
    return Engine(_OnSinogram(exact), rounds, None, None)


def savings(scene, device_name):
    """By engine: on the design grid, and on that grid moved by half a voxel along each axis."""
    options = scene.options.changed(device=device_name)
    scene, moved = (ScanModel(scene.transport, scene.acquisition, options) for _ in range(2))
    shift = np.eye(4)
    shift[:3, 3] = scene.image.grid.affine[:3, :3] @ (0.5 * (scene.binning.shape[1] > 1), 0.5, 0.5)
    moved.image.grid = scene.image.grid.moved(shift)

    exact, dose_msv = exact_engine(scene), scene.dose.spent_msv(scene.beam.protocol)
    device = create_device(device_name, scene.acquisition.scanner)
    scans = {"fast": fast_scan(scene, silent)}
    scans["matrix-free"] = refined_scan(scene, scans["fast"], silent).scan
    start = scans["matrix-free"].as_start(scene.binning)
    scans["exact"] = optimise(baseline_optimisation(scene, device, exact, dose_msv), start, silent)
    conventional = optimise(
        baseline_optimisation(scene, scene.beam.bowtie, replace(exact, rounds=8), dose_msv),
        None,
        silent,
    )

    def by_engine(judge):
        def price(scan):
            return judge.score(scan.beamlets.information).loss * scene.dose.spent_msv(scan.beamlets)

        baseline = price(conventional)
        return {name: 1 - price(scan) / baseline for name, scan in scans.items()}

    own = by_engine(exact.loss)
    own["exact"] = max(own.values())  # on controls the descent is local, and rounding follows it
    return own, by_engine(exact_engine(moved).loss)

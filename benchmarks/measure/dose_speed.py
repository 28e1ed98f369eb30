"""How fast photons are followed, and what scatter adds to a plan."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from benchmarks import cases, tg195
from benchmarks.figures import SHARED, Figure, best_seconds
from ffmservice import plan
from ffmservice.core.threads import one_blas_thread
from ffmservice.dose.phantom_run import PhantomRun, run_phantom
from ffmservice.physics.spectrum import read_spectrum
from ffmservice.planning.workbench import build_model

_PHOTONS = 10_000_000


def run() -> Iterator[Figure]:
    yield Figure(
        "32 cm cylinder, set-up included", _histories_per_second() / 1e6, "M/s", at_least=2
    )

    case = cases.case("lung")
    options = cases.quantum_options("lung")
    with_scatter, without = (
        best_seconds(partial(plan, case, options.changed(scatter=scatter)), repeats=2)
        for scatter in (True, False)
    )
    yield Figure("scatter adds to the lung plan", with_scatter - without, "s", at_most=5)

    scene = build_model(case, options)
    model, weights = scene.dose.engine, scene.anatomy.effective_sv_per_j
    with one_blas_thread():
        seconds = best_seconds(lambda: model.moved(scene.geometry).per_photon(weights))
    yield Figure("dose per photon of every bin, after a couch shift", seconds, "s")


def _histories_per_second() -> float:
    y, x = np.indices((320, 320)) - 159.5
    labels = np.tile((np.hypot(x, y) < 160).astype(np.uint8), (200, 1, 1))
    scene = PhantomRun.parse(
        {
            "labels": "",
            "voxel_mm": (5, 1, 1),
            "materials": {0: tg195.AIR, 1: tg195.PMMA},
            "spectrum": "",
            "source_mm": (-600, 0, 0),
            "field_mm": (320, 80),
            "photons": _PHOTONS,
        }
    )
    spectrum = read_spectrum(SHARED / "facts" / "tg195-w-al-120kvp.csv")
    return _PHOTONS / best_seconds(lambda: run_phantom(scene, labels, spectrum), repeats=2)

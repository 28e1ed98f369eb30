"""A plan's dose against a direct Monte Carlo run, and the cost of planning without scatter."""

from collections.abc import Iterator

import numpy as np

from benchmarks import cases
from benchmarks.figures import Figure
from ffmservice import Plan, plan, replan
from ffmservice.core.arrays import Array
from ffmservice.devices.base import Beam
from ffmservice.devices.program import Program
from ffmservice.dose.direct import simulate_dose
from ffmservice.geometry.case import Case
from ffmservice.geometry.couch import CouchPose
from ffmservice.geometry.views import ScanGeometry
from ffmservice.physics.spectrum import node_shares, tube_spectrum
from ffmservice.planning.workbench import ScanModel, build_model, plan_model

_SCANNERS = "truebeam-thorax", "truebeam-spotlight"
_HISTORIES = 4_000_000
_FRAMES = 900
_LINES = 40
_SHIFT = CouchPose(lateral_mm=12, longitudinal_mm=20, vertical_mm=-9)
_REPLANS = {"25 mm": _SHIFT, "25 mm and 2°": _SHIFT.changed(rotation_deg=2)}
"""The first reuses the plan's simulated scatter, and the second is turned too far for that."""
_NOTABLE_SHARE = 0.1
"""Organs with less than this share of the highest organ dose are left out of the comparison."""


def run() -> Iterator[Figure]:
    for name in ("lung", "abdomen"):
        case = cases.case(name)
        for scanner in _SCANNERS:
            options = cases.options(name, scanner=scanner)
            title, scene = f"{name}, {scanner}", build_model(case, options)
            planned = plan_model(scene)
            yield from _against_direct_run(title, planned, scene)
            for move, couch in _REPLANS.items() if scanner == _SCANNERS[0] else ():
                today = replan(planned, couch)
                yield from _against_direct_run(f"{title}, replanned at {move}", today, scene)
            quantum = build_model(case, cases.quantum_options(name, scanner=scanner))
            yield from _without_scatter(f"{title}, quantum", plan_model(quantum), quantum, case)


def _against_direct_run(title: str, planned: Plan, scene: ScanModel) -> Iterator[Figure]:
    anatomy, exposure = scene.anatomy, planned.exposure()
    organs_mgy = exposure.organ_doses_mgy
    notable = [
        name for name, mgy in organs_mgy.items() if mgy > _NOTABLE_SHARE * max(organs_mgy.values())
    ]
    weights = [anatomy.organs[name].dense(anatomy.hu.grid.shape) for name in notable]
    direct = simulate_dose(
        anatomy.hu,
        planned.options.table,
        *_fluence(planned.program),
        _HISTORIES,
        1,
        [anatomy.effective_sv_per_j, *weights],
    )
    modelled = np.array([exposure.effective_dose_msv, *(organs_mgy[name] for name in notable)])
    off = 100 * (modelled / (1000 * direct.totals) - 1)
    errors = 100 * direct.standard_errors / direct.totals
    label = f"{title}: {modelled[0]:.3g} mSv, over the direct run (± {errors[0]:.1f}%) by"
    yield Figure(label, float(off[0]), "%", -3, 3)
    worst = 1 + int(np.argmax(np.abs(off[1:])))
    label = (
        f"{title}: worst of {len(notable)} organs, {notable[worst - 1]} (± {errors[worst]:.1f}%)"
    )
    yield Figure(label, float(off[worst]), "%")


def _fluence(program: Program) -> tuple[ScanGeometry, Array, Array]:
    """From the schedule's own frames and the device, without the planner's bins or energies."""
    acquisition, device = program.acquisition, program.device
    frames = np.arange(0, acquisition.frame_count, max(1, acquisition.frame_count // _FRAMES))
    geometry = acquisition.geometry(frames)
    geometry = geometry.rebinned(min(geometry.shape[1], 4), 128)
    spectrum = tube_spectrum(acquisition.scanner)
    lines_kev = np.linspace(*spectrum.energies_kev[[0, -1]], _LINES)
    levels = np.linspace(*device.level_range, 1001)
    by_level = device.transmitted(levels, spectrum) @ node_shares(spectrum.energies_kev, lines_kev)
    met = device.levels(program.controls_mm[frames], Beam.of(geometry))
    mas = (
        program.exposure_mas[frames]
        * program.exposure_mas.sum()
        / program.exposure_mas[frames].sum()
    )
    per_sr = np.array([np.interp(met, levels, line) for line in by_level.T], np.float32)
    return geometry, lines_kev, per_sr * (mas[:, None, None] * geometry.solid_angle_sr())


def _without_scatter(title: str, planned: Plan, scene: ScanModel, case: Case) -> Iterator[Figure]:
    blind = plan(case, planned.options.changed(scatter=False))
    loss = scene.image.fast_loss(planned.options.planned_reconstruction)

    def loss_times_dose(program: Program) -> float:
        beamlets = scene.beam.beamlets(program)
        return loss.score(beamlets.information).loss * beamlets.total(scene.dose.effective_msv)

    gain = planned.summary["gain"]["conventional"]
    excess = loss_times_dose(blind.program) / loss_times_dose(planned.program)
    seen = blind.summary["effective_dose_msv"] / planned.exposure(blind.program).effective_dose_msv
    yield Figure(f"{title}: gain, planned with scatter", gain)
    yield Figure(f"{title}: gain claimed without scatter", blind.summary["gain"]["conventional"])
    yield Figure(f"{title}: that plan's gain, scored with scatter", gain / excess)
    yield Figure(f"{title}: its extra dose at equal noise", 100 * (excess - 1), "%")
    yield Figure(f"{title}: the share of its dose that it reports", 100 * seen, "%")

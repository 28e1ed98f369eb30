"""The paper's conjecture: does slower axial motion lower the noise at equal dose?

Each figure is the variance in the ROI at equal effective dose, over that at a pitch of 1.
"""

from collections.abc import Iterator

import numpy as np

from benchmarks.figures import Figure
from ffmservice.design.alternating import minimise
from ffmservice.design.exact import ExactLoss, weighting
from ffmservice.design.feasible import FeasibleSet, LinearLimit
from ffmservice.dose.model import build_dose_model
from ffmservice.geometry.acquisition import Acquisition
from ffmservice.geometry.case import AIR_HU
from ffmservice.geometry.grid import Grid, Volume
from ffmservice.geometry.resampling import resample
from ffmservice.geometry.scanner import scanner_preset
from ffmservice.physics.materials import REFERENCE_KEV
from ffmservice.planning.options import PlanOptions
from ffmservice.planning.planner import plan
from ffmservice.projection.matrix import projection_matrix
from ffmservice.projection.projector import Projector
from ffmservice.reconstruction.hardening import WATER_PER_MM
from ffmsim.phantoms import phantom
from ffmsim.verification import VerifySettings, verify

PITCHES = (1.0, 0.5, 0.25, 1.5)
_SETTINGS = VerifySettings(repeats=8, pixel_mm=4, baselines=("protocol",), images=False)
_SCANS = {"protocol": "no modulation", "conventional": "tube current", "plan": "wedges"}
_VOXEL_MM = 24.0
_DOSE_SV = 5e-4


def run() -> Iterator[Figure]:
    case, scanner = phantom("thorax", 3), scanner_preset("diagnostic-ct")
    measured = {}
    for pitch in PITCHES:
        # Unhardened, the wedges cannot turn a slow scan's spare tube power into filtration.
        options = PlanOptions(
            roi="PTV",
            scanner=scanner.with_protocol(pitch=pitch, frames=250, frame_rate_hz=250),
            device_settings={"hardening": False},
            dose_msv=0.5,
        )
        planned = plan(case, options)
        found = verify(planned, _SETTINGS).summary
        for name, label in _SCANS.items():
            scan = found["scans"][name]
            measured[label, pitch] = scan["noise_hu"] ** 2 * scan["effective_dose_msv"]
    yield from _relative("FDK, 9 mm beam", measured)
    yield from _relative("Exact loss, 190 mm beam", dict(_exact_losses(planned.program.acquisition)))


def _relative(title: str, losses: dict[tuple[str, float], float]) -> Iterator[Figure]:
    for (label, pitch), loss in sorted(losses.items()):
        if pitch != 1:
            yield Figure(f"{title}, {label}, pitch {pitch:g}", loss / losses[label, 1.0])


def _exact_losses(narrow: Acquisition) -> Iterator[tuple[tuple[str, float], float]]:
    """The paper's own model, with a cone so wide that the axial angles really differ."""
    detector = narrow.scanner.detector.changed(rows=334)
    ct = phantom("thorax", 3).ct
    grid = Grid.enclosing(ct.grid.corners_mm(), _VOXEL_MM, narrow.grid_axes)
    attenuation = WATER_PER_MM * (1 - resample(ct, grid, AIR_HU) / AIR_HU)
    whole = plan(phantom("thorax", 6), PlanOptions(roi="PTV", scanner="truebeam-thorax", scatter=False))
    target = weighting(resample(whole.roi, grid))
    fine = whole.sensitivity.grid
    hu, precision = Volume(resample(ct, fine, AIR_HU), fine), None
    for pitch in PITCHES:
        scanner = narrow.scanner.changed(detector=detector).with_protocol(pitch=pitch, frames=48)
        helix = Acquisition(scanner, narrow.isocenter_mm, "HFS", (-95, 95), (-142.5, 142.5))
        geometry = helix.geometry().rebinned(12, 32)
        matrix = projection_matrix(Projector(grid, geometry))
        rho = np.exp(-(matrix @ attenuation.ravel()))
        model = build_dose_model(hu, whole.options.table, geometry, 120.0, scatter=True)
        node = np.abs(model.energies_kev - REFERENCE_KEV).argmin()
        dose = model.per_photon(whole.sensitivity.values)[node].ravel().astype(float)
        uniform = np.full(len(rho), _DOSE_SV / dose.sum())
        if precision is None:
            diagonal = matrix.power(2).T @ (uniform * rho)
            precision = 0.003 * diagonal[target.indices].mean()
        loss = ExactLoss(matrix, target, precision)
        yield ("no modulation", pitch), loss.score(uniform * rho).loss
        limits = FeasibleSet(0.0, 1e4 * uniform, [LinearLimit("dose", dose / _DOSE_SV, 1.0)])
        yield ("free bins", pitch), minimise(loss, rho, limits, uniform, gap=0.02, max_steps=40).loss

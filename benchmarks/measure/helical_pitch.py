"""The paper's conjecture: does slower axial motion lower the noise at equal dose?

Each figure is the weighted variance at equal effective dose, over that at a pitch of 1.
"""

from collections.abc import Iterator

import numpy as np

from benchmarks.figures import Figure
from ffmservice import Plan, PlanOptions, plan
from ffmservice.design.bins.alternating import minimise
from ffmservice.design.bins.feasible import FeasibleSet, LinearLimit
from ffmservice.design.losses.exact import ExactLoss, weighting
from ffmservice.dose.model import build_dose_model
from ffmservice.geometry.acquisition import Acquisition
from ffmservice.geometry.case import AIR_HU
from ffmservice.geometry.grid import Grid, Volume
from ffmservice.geometry.resampling import resample
from ffmservice.geometry.scanner import scanner_preset
from ffmservice.physics.materials import REFERENCE_KEV, WATER_PER_MM
from ffmservice.projection.matrix import projection_matrix
from ffmservice.projection.projector import Projector
from ffmsim.phantoms import phantom
from ffmsim.verification import VerifySettings, verify

PITCHES = (1.0, 0.5, 1.5)
_SETTINGS = VerifySettings(
    repeats=8, pixel_mm=5, histories=300_000, baselines=("protocol",), images=False
)
_SCANS = {"protocol": "no modulation", "conventional": "tube current", "plan": "wedges"}
_EXACT_VOXEL_MM = 28.0
_DOSE_MSV = 0.5


def run() -> Iterator[Figure]:
    case, scanner = phantom("thorax", 5), scanner_preset("diagnostic-ct")
    at_one: dict[str, float] = {}

    def relative(label: str, pitch: float, loss: float) -> Iterator[Figure]:
        if at_one.setdefault(label, loss) != loss:
            yield Figure(f"{label}, pitch {pitch:g}", loss / at_one[label])

    for pitch in PITCHES:
        # Unhardened, the wedges cannot turn a slow scan's spare tube power into filtration.
        options = PlanOptions(
            roi="PTV",
            scanner=scanner.with_protocol(pitch=pitch, frames=120, frame_rate_hz=120),
            device_settings={"hardening": False},
            dose_msv=_DOSE_MSV,
            voxel_mm=16,
            noise_model="quantum",
        )
        planned = plan(case, options)
        scans = verify(planned, _SETTINGS).summary["scans"]
        for name, label in _SCANS.items():
            loss = scans[name]["noise_hu"] ** 2 * scans[name]["effective_dose_msv"]
            yield from relative(f"FDK, 9 mm beam, {label}", pitch, loss)
        low_hu, high_hu = scans["plan"]["noise_interval_hu"]
        yield Figure(
            f"FDK, pitch {pitch:g}: 95% error of a variance", 100 * (high_hu / low_hu - 1), "%"
        )
    for label, pitch, loss in _exact_losses(case.ct, planned):
        yield from relative(f"Exact loss, 190 mm beam, {label}", pitch, loss)


def _exact_losses(ct: Volume, narrow: Plan) -> Iterator[tuple[str, float, float]]:
    """The paper's own model, with a cone so wide that the axial angles really differ."""
    acquisition, sensitivity = narrow.program.acquisition, narrow.sensitivity
    wide = acquisition.scanner.changed(detector=acquisition.scanner.detector.changed(rows=334))
    grid = Grid.enclosing(ct.grid.corners_mm(), _EXACT_VOXEL_MM, acquisition.grid_axes)
    attenuation = WATER_PER_MM * (1 - resample(ct, grid, AIR_HU) / AIR_HU)
    target = weighting(resample(narrow.roi, grid))
    hu, precision = Volume(resample(ct, sensitivity.grid, AIR_HU), sensitivity.grid), None
    for pitch in PITCHES:
        # The source is below the patient as it passes the ROI, or the phase would mask the pitch.
        scanner = wide.with_protocol(pitch=pitch, frames=48, start_angle_deg=180 - 270 / pitch)
        helix = Acquisition(scanner, acquisition.isocenter_mm, "HFS", (-95, 95), (-142.5, 142.5))
        geometry = helix.geometry().rebinned(10, 28)
        matrix = projection_matrix(Projector(grid, geometry))
        rho = np.exp(-(matrix @ attenuation.ravel()))
        model = build_dose_model(hu, narrow.options.table, geometry, 120.0, scatter=True, seed=0)
        node = np.abs(model.energies_kev - REFERENCE_KEV).argmin()
        share = model.per_photon(sensitivity.values)[node].ravel().astype(float) * 1e3 / _DOSE_MSV
        uniform = np.full(len(rho), 1 / share.sum())
        if precision is None:
            diagonal = matrix.power(2).T @ (uniform * rho)
            precision = 0.003 * diagonal[target.indices].mean()
        loss = ExactLoss(matrix, target, precision)
        yield "no modulation", pitch, loss.score(uniform * rho).loss
        limits = FeasibleSet(0.0, 1e4 * uniform, [LinearLimit("dose", share, 1.0)])
        yield "free bins", pitch, minimise(loss, rho, limits, uniform, gap=0.02, max_steps=40).loss

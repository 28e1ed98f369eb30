"""Plans made from pilots, scored on the true patient of the day.

That patient is the CT, moved and lighter. The simulator takes their pilots, and the planner sees
only the files. Each schedule is then scored on the true patient with their true organs, against a
conventional scan that knew them perfectly, at equal dose of the scan itself.
"""

import functools
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks import cases
from benchmarks.figures import Figure
from ffmservice import Plan, replan
from ffmservice.core.progress import silent
from ffmservice.devices.program import Program
from ffmservice.geometry.acquisition import Binning
from ffmservice.geometry.pilot import Pilot, PilotExposure
from ffmservice.geometry.position import room_axes
from ffmservice.geometry.scanner import scanner_preset
from ffmservice.intake.pilots.loading import read_pilot
from ffmservice.intake.reader import read_case
from ffmservice.intake.selection import Selection
from ffmservice.planning.workbench import (
    RoundedScan,
    ScanModel,
    always_seen,
    build_model,
    fast_gains,
    fast_scan,
    pilot_dose,
    plan_model,
)
from ffmsim.scanner.protocols import protocol_scan
from ffmsim.scanner.session import OUTPUTS, Session
from ffmsim.scanner.subject import Setup

TODAY = Setup(shift_mm=(3, -3, 2.6), weight_change_percent=-5)
DOSES_PERCENT = (0.01, 0.1, 2, 10)
"""Of the protocol's effective dose over the planned range."""
ERRORS_MM = (0, 5, 10)
HEADLINE_PERCENT = 2
_VIEWS, _PIXEL_MM = 90, 4.0


def run() -> Iterator[Figure]:
    for name in ("lung", "abdomen"):
        with tempfile.TemporaryDirectory() as folder:
            day = _Day(name, Path(folder))
            yield Figure(f"{name}, perfect knowledge: saving", 100 * day.perfect_saving(), "%")
            yield from day.figures("planning CT, no pilot", day.stored.program)
            yield from _by_dose(day)
            yield from _by_kind(day)
            yield from _by_error(day)


def true_saving(truth: ScanModel, program: Program) -> float:
    """Of the program's own beam, in the patient of `truth`."""
    scene = ScanModel(truth.transport, program.acquisition, truth.options)
    scan = RoundedScan(program, scene.beam.beamlets(program))
    return 1 - 1 / fast_gains(scene, scan, "stock", silent).over["conventional"]


class _Day:
    def __init__(self, name: str, folder: Path) -> None:
        self.name, self.folder, self.case = name, folder, cases.case(name)
        self.stored = plan_model(cases.quantum_scene(name))
        self.isocenter_mm = self.stored.program.acquisition.isocenter_mm
        self.options = cases.quantum_options(name, isocenter_mm=self.isocenter_mm)
        ct = Session(self.case, self.isocenter_mm, TODAY).today()
        self.structures = TODAY.structures(self.case, self.isocenter_mm)
        today = replace(self.case, ct=ct, structures=self.structures)
        self.session = Session(today, self.isocenter_mm)
        self.known = build_model(today, self.options)
        # Other photon histories, so that no plan is judged by the noise that it was fitted to.
        self.truth = build_model(today, self.options.changed(seed=1))
        self.perfect_saving = functools.cache(self._perfect_saving)
        self.headline_pilot = self.pilot(self.session, HEADLINE_PERCENT, OUTPUTS)

    def _perfect_saving(self, device: str = "wedge") -> float:
        return true_saving(self.truth, _program(self.known, device))

    @functools.cached_property
    def _charge_per_dose(self) -> float:
        """A pilot opens the whole panel, so a share of the charge is a larger share of the dose."""
        truth = self.truth
        whole = self._protocol(1.0)
        beam = PilotExposure(
            Binning(whole.acquisition, (_VIEWS, 24, 48)).geometry(), None, whole.exposure_mas
        )
        exposed = replace(self.case, pilot=Pilot(exposures=(beam,)))
        whole_msv, _ = pilot_dose(exposed, truth.anatomy, truth.acquisition, truth.options)
        return truth.beam.protocol.total(truth.dose.effective_msv) / whole_msv

    def _protocol(self, share: float) -> Program:
        place = self.isocenter_mm, self.case.patient.position
        return protocol_scan(self.options.scanner, *place, share, _VIEWS)

    def pilot(
        self, session: Session, percent: float, outputs: tuple[str, ...] = ("rt-image",)
    ) -> Path:
        folder = Path(tempfile.mkdtemp(dir=self.folder))
        program = self._protocol(percent / 100 * self._charge_per_dose)
        session.write_scan(program, folder, outputs, pixel_mm=_PIXEL_MM)
        return folder

    def replanned(self, files: list[Path]) -> Plan:
        pilot = read_pilot(files, self.case.patient)
        return replan(self.stored, self.stored.options.couch, pilot)

    def alone(self, files: list[Path], organs: bool = False, **settings: object) -> ScanModel:
        """From the pilot, today's ROI and the patient's sex; with `organs`, today's contours."""
        selection = Selection(patient_position=self.case.patient.position, pilot=settings)
        pilot = read_case(files, selection)
        given = [each for each in self.structures if organs or each.name in self.options.roi]
        options = self.options.changed(sex=self.case.patient.sex)
        return build_model(replace(pilot, structures=tuple(given)), options)

    def figures(
        self, label: str, program: Program, at_least: float | None = None
    ) -> Iterator[Figure]:
        saving, title = true_saving(self.truth, program), f"{self.name}, {label}"
        yield Figure(f"{title}: saving", 100 * saving, "%")
        kept = saving / self.perfect_saving(program.device.name)
        yield Figure(f"{title}: share of the perfect saving", 100 * kept, "%", at_least)


def _raw(folder: Path) -> list[Path]:
    return [folder / "projections", folder / "air"]


def _program(scene: ScanModel, device: str = "wedge") -> Program:
    chosen = ScanModel(scene.transport, scene.acquisition, scene.options.changed(device=device))
    return fast_scan(chosen, silent).program


def _by_dose(day: _Day) -> Iterator[Figure]:
    for percent in DOSES_PERCENT:
        headline, label = percent == HEADLINE_PERCENT, f"{percent:g}% projections"
        files = _raw(day.headline_pilot if headline else day.pilot(day.session, percent))
        target = 90 if headline else None
        saving, kept = day.figures(f"{label} on the plan", day.replanned(files).program, target)
        net = 100 - (100 - saving.value) / (1 - percent / 100)
        yield from (saving, kept, Figure(f"{saving.name} after the pilot's dose", net, "%"))
        scene = day.alone(files)
        yield from day.figures(f"{label} alone", _program(scene), target)
        if headline:
            yield from day.figures(f"{label} alone, fluid", _program(scene, "fluid"), target)
            contoured = _program(day.alone(files, organs=True))
            yield from day.figures(f"{label} with contours", contoured, target)


def _by_kind(day: _Day) -> Iterator[Figure]:
    scan, scouts = day.headline_pilot, day.folder / "localizers"
    day.session.write_localizers(scanner_preset("diagnostic-ct"), scouts)
    kinds = {
        "2% volume": sorted((scan / "ct").glob("CT.*")),
        "2% RTK stack": [scan / "rtk"],
        "two localizers": [scouts],
        "frontal localizer": [scouts / "frontal.dcm"],
        "lateral localizer": [scouts / "lateral.dcm"],
    }
    for label, files in kinds.items():
        target = 90 if label.startswith("2%") else None
        replanned = day.replanned(files).program
        if label == "2% RTK stack":  # it has no frame of reference, so the plan stays in the CT's
            moved_mm = TODAY.transform(day.isocenter_mm, day.case.patient.position)[:3, 3]
            replanned = _displaced(replanned, moved_mm)
        yield from day.figures(f"{label} on the plan", replanned, target)
        alone = _program(day.alone(files, isocenter_mm=day.isocenter_mm))
        yield from day.figures(f"{label} alone", alone, target)


def _by_error(day: _Day) -> Iterator[Figure]:
    """The worst of six directions, with the ROI itself, and no margin, as what counts."""
    bare = build_model(day.case, day.options.changed(roi_margin_mm=0))
    programs = {"default margin": day.stored.program, "no margin": _program(bare)}
    room = room_axes(day.case.patient.position)
    roi_mm = bare.anatomy.points_mm(bare.anatomy.roi)
    for error_mm in ERRORS_MM:
        title = f"{day.name}, {error_mm} mm off"
        shifts_mm = np.unique(error_mm * np.r_[room, -room], axis=0)
        for label, program in programs.items():
            worst = min(true_saving(bare, _displaced(program, -each)) for each in shifts_mm)
            yield Figure(f"{title}, {label}, no pilot: least saving", 100 * worst, "%")
        acquisition = day.stored.program.acquisition
        seen = min(always_seen(acquisition, roi_mm + each).mean() for each in shifts_mm)
        least = 100 if error_mm <= 5 else None
        yield Figure(f"{title}, default margin: ROI in the field", 100 * seen, "%", least)

        setup = Setup(shift_mm=(error_mm / 3**0.5,) * 3)
        true_mm = np.array(setup.shift_mm) @ room
        today = day.replanned(
            _raw(day.pilot(Session(day.case, day.isocenter_mm, setup), HEADLINE_PERCENT))
        )
        saving = true_saving(bare, _displaced(today.program, -true_mm))
        yield Figure(f"{title}, 2% pilot: saving", 100 * saving, "%")
        found_mm = today.roi.grid.affine[:3, 3] - day.stored.roi.grid.affine[:3, 3]
        miss_mm = float(np.linalg.norm(found_mm - true_mm))
        yield Figure(f"{title}, 2% pilot: error of the shift found", miss_mm, "mm", at_most=2)


def _displaced(program: Program, by_mm: np.ndarray) -> Program:
    x, y, z = (program.acquisition.isocenter_mm + by_mm).tolist()
    return replace(program, acquisition=replace(program.acquisition, isocenter_mm=(x, y, z)))

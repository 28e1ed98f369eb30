"""One patient on the couch: scans go in, and the files of a scanner come out."""

import json
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from ffmservice.core.arrays import Vector3
from ffmservice.core.errors import InputError, unknown_choice
from ffmservice.core.progress import Progress, part, silent
from ffmservice.devices.program import Program
from ffmservice.export import dicom
from ffmservice.geometry.case import Case
from ffmservice.geometry.grid import Volume
from ffmservice.geometry.resampling import resample
from ffmservice.geometry.scanner import Scanner
from ffmsim.files import rtk
from ffmsim.files.patient import (
    with_frame,
    write_case_images,
    write_ct,
    write_registration,
    write_structures,
)
from ffmsim.files.radiographs import write_localizer, write_rt_images
from ffmsim.scanner.imaging import reconstruct
from ffmsim.scanner.protocols import localizer
from ffmsim.scanner.scan import Physics, SimulatedScan, simulate
from ffmsim.scanner.subject import Setup

FORMAT_VERSION = 1
OUTPUTS = ("ct", "rt-image", "rtk")
PRODUCTS = ("scan.json", "ct", "projections", "air", "rtk", "localizers", "planning-ct", "REG.dcm")


@dataclass(frozen=True, eq=False)
class Session:
    """`case` is the patient as planned, and `setup` how they lie today about `isocenter_mm`."""

    case: Case
    isocenter_mm: Vector3
    setup: Setup = field(default_factory=Setup)
    physics: Physics = field(default_factory=Physics)

    def today(self) -> Volume:
        return self.setup.patient(self.case.ct, self.isocenter_mm, self.case.patient.position)

    def write_scan(
        self,
        program: Program,
        folder: Path,
        outputs: Collection[str] = (),
        *,
        pixel_mm: float = 2.5,
        reconstruction: str = "stock",
        register: bool = False,
        seed: int = 0,
        progress: Progress = silent,
    ) -> None:
        """Scan the patient under `program`. See docs/simulator.md for what `folder` then holds.

        With `register`, the scan has a frame of reference of its own, and the planning CT with
        its structures and the true registration are written beside it.
        """
        acquisition, patient = program.acquisition, self.case.patient
        outputs = outputs or _possible_outputs(acquisition.scanner)
        _check_outputs(outputs, acquisition.scanner, register)
        scan = simulate(
            self.today(), program, self.physics, pixel_mm, progress=part(progress, 0, 0.4)
        )
        readings_kev = scan.readings(seed)
        own_frame = register or not patient.frame_of_reference_uid
        today = replace(patient, frame_of_reference_uid=dicom.new_uid()) if own_frame else patient
        today = replace(today, study_uid=patient.study_uid or dicom.new_uid())
        folder.mkdir(parents=True, exist_ok=True)
        if "ct" in outputs:
            working = part(progress, 0.4, 0.85)
            ct = reconstruct(scan, readings_kev, acquisition, pixel_mm, reconstruction, working)
            images = write_ct(ct, today, folder / "ct", "Simulated CBCT")
            if register:
                planned = replace(patient, study_uid=today.study_uid)
                moving = write_case_images(
                    replace(self.case, patient=planned), folder / "planning-ct"
                )
                matrix = self.setup.transform(self.isocenter_mm, patient.position)
                write_registration(images, moving, matrix, today, folder / "REG.dcm")
            elif self.case.structures:
                structures = [
                    each
                    for each in self.setup.structures(self.case, self.isocenter_mm)
                    if each.coverage is None or resample(each.coverage, ct.grid).max() > 0.5
                ]
                write_structures(structures, ct.grid, images, today, folder / "ct" / "RS.dcm")
        progress("Writing projections", 0.85)
        if "rt-image" in outputs:
            write_rt_images(readings_kev, program, today, folder / "projections", "Projection")
            write_rt_images(scan.air_kev, program, today, folder / "air", "Air")
        if "rtk" in outputs:
            (folder / "rtk").mkdir()
            rtk.write_geometry(scan.geometry, acquisition, folder / "rtk" / "geometry.xml")
            stacks = {
                "projections": readings_kev,
                "air": scan.air_kev,
                "line_integrals": scan.line_integrals(readings_kev),
            }
            for name, values in stacks.items():
                rtk.write_stack(values, scan.geometry, folder / "rtk" / f"{name}.mha")
        record = self._record(scan, program, today.frame_of_reference_uid, seed)
        (folder / "scan.json").write_text(json.dumps(record, indent=1) + "\n", encoding="utf-8")

    def write_localizers(
        self,
        scanner: Scanner,
        folder: Path,
        pixel_mm: float = 2.0,
        seed: int = 0,
        isocenter_mm: Vector3 | None = None,
    ) -> None:
        """`frontal.dcm`, with the source above, and `lateral.dcm`, with it at 90°."""
        patient, today = with_frame(self.case.patient), self.today()
        for name, angle_deg in (("frontal", 0.0), ("lateral", 90.0)):
            image = localizer(
                today,
                scanner,
                isocenter_mm or self.isocenter_mm,
                patient.position,
                angle_deg,
                pixel_mm,
                seed,
            )
            write_localizer(image, scanner, patient, folder / f"{name}.dcm")

    def _record(
        self, scan: SimulatedScan, program: Program, frame_uid: str, seed: int
    ) -> dict[str, object]:
        acquisition = program.acquisition
        return {
            "format_version": FORMAT_VERSION,
            "scanner": acquisition.scanner.name,
            "device": program.device.name,
            "tube_voltage_kv": acquisition.scanner.protocol.kvp,
            "total_mas": float(np.sum(scan.exposure.mas)),
            "shape": list(scan.geometry.shape),
            "isocenter_mm": list(acquisition.isocenter_mm),
            "patient_position": acquisition.patient_position,
            "frame_of_reference_uid": frame_uid,
            "setup": self.setup.model_dump(mode="json"),
            "physics": self.physics.model_dump(mode="json"),
            "seed": seed,
        }


def _possible_outputs(scanner: Scanner) -> tuple[str, ...]:
    """All that the scanner's detector allows."""
    return tuple(name for name in OUTPUTS if name != "rt-image" or not scanner.detector.curved)


def _check_outputs(outputs: Collection[str], scanner: Scanner, register: bool) -> None:
    for name in outputs:
        if name not in OUTPUTS:
            raise unknown_choice("output", name, OUTPUTS)
        if name not in _possible_outputs(scanner):
            raise InputError(
                "DETECTOR_CURVED",
                f"An RT Image cannot describe the curved detector of {scanner.name}. "
                "Ask for the output 'rtk'.",
            )
    if register and "ct" not in outputs:
        raise InputError("OUTPUT_MISSING", "A registration needs the output 'ct'. Add it.")

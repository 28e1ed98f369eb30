"""Compiling or loading the kernels before a patient has to wait for them."""

import tempfile
from pathlib import Path

import numpy as np

from ffmservice.core.progress import Progress
from ffmservice.geometry.case import AIR_HU, Case, Patient
from ffmservice.geometry.couch import CouchPose
from ffmservice.geometry.grid import Grid, Volume
from ffmservice.geometry.scanner import scanner_names, scanner_preset
from ffmservice.physics.spectrum import tube_spectrum
from ffmservice.planning.optimise.engines import matrix_free_loss
from ffmservice.planning.options import PlanOptions
from ffmservice.planning.planner import build_model, plan
from ffmservice.planning.replan import replan
from ffmservice.planning.search.candidates import spectra

_VOXEL_MM = 10.0
_OPTIONS = {"roi": "sphere:0,0,0,25", "scanner": "truebeam-thorax", "voxel_mm": 30}


def warm_up(purpose: str) -> None:
    """Go once through what a worker for "planning" or for "reports" will be asked to do."""
    made = plan(_water_cylinder(), PlanOptions.parse(_OPTIONS))
    if purpose == "planning":
        replan(made, CouchPose(lateral_mm=2.0, pitch_deg=1.0))
        return
    from ffmservice.report.page import write_report

    with tempfile.TemporaryDirectory() as folder:
        write_report(made, Path(folder, "report.html"))


def fill_cache(progress: Progress) -> None:
    """Work out the presets' spectra, and compile the kernels of plans and replans."""
    scanners = [scanner_preset(name) for name in scanner_names()]
    for index, scanner in enumerate(scanners):
        progress("Working out spectra", 0.3 * index / len(scanners))
        for each in spectra(scanner, PlanOptions(roi="any", scanner=scanner, search_protocol=True)):
            tube_spectrum(each)
    progress("Planning a water cylinder", 0.3)
    warm_up("planning")
    progress("Refining its plan", 0.8)
    options = PlanOptions.parse(_OPTIONS).changed(voxel_mm=40, scatter=False)
    model = build_model(_water_cylinder(), options)
    loss = matrix_free_loss(model, model.beam.open_beam)
    loss.score(model.beam.uniform.information)


def _water_cylinder() -> Case:
    axis_mm = (np.arange(24) - 11.5) * _VOXEL_MM
    inside = np.hypot(*np.meshgrid(axis_mm, axis_mm)) < 100
    hu = np.tile(np.where(inside, 0.0, AIR_HU).astype(np.float32), (24, 1, 1))
    affine = np.eye(4)
    affine[:3, :3], affine[:3, 3] = _VOXEL_MM * np.eye(3)[::-1], axis_mm[0]
    return Case(Volume(hu, Grid((24, 24, 24), affine)), Patient(position="HFS"))

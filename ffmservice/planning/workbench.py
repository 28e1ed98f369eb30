"""The planner's steps, one by one, for the benchmarks. It is not a published interface.

`build_model` turns a case into a `ScanModel`, `fast_scan` designs on it, and `plan_model` does the
rest of `plan`.
"""

from ffmservice.planning.evaluation.gains import fast_gains
from ffmservice.planning.model.placement import always_seen
from ffmservice.planning.model.scan_model import ScanModel
from ffmservice.planning.optimise.design import RoundedScan
from ffmservice.planning.optimise.engines import (
    Engine,
    fast_engine,
    matrix_free_loss,
    prior_precision,
)
from ffmservice.planning.optimise.goals import baseline_optimisation, optimise, planned_optimisation
from ffmservice.planning.options import fine_voxel_mm
from ffmservice.planning.pilot.dose import pilot_dose
from ffmservice.planning.planner import build_model, fast_scan, plan_model
from ffmservice.planning.refine import refined_scan

__all__ = [
    "Engine",
    "RoundedScan",
    "ScanModel",
    "always_seen",
    "baseline_optimisation",
    "build_model",
    "fast_engine",
    "fast_gains",
    "fast_scan",
    "fine_voxel_mm",
    "matrix_free_loss",
    "optimise",
    "pilot_dose",
    "plan_model",
    "planned_optimisation",
    "prior_precision",
    "refined_scan",
]

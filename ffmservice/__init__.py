"""Plans the X-ray fluence of a CT scan ray by ray. See docs/python.md.

The names here, and the others in docs/reference/python.md, are the public interface. Each is
imported on first use, so that the command line starts at once.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ffmservice.core.errors import CancelledError, FfmError, InfeasibleError, InputError
    from ffmservice.design.bare.problem import Problem
    from ffmservice.design.bare.problem_file import load_problem
    from ffmservice.design.bare.solver import Solution, solve
    from ffmservice.geometry.case import Case, Isocenter, Patient, Structure
    from ffmservice.geometry.couch import CouchPose
    from ffmservice.geometry.grid import Grid, Volume
    from ffmservice.geometry.scanner import Scanner, load_scanner
    from ffmservice.intake.pilots.loading import read_pilot
    from ffmservice.intake.reader import read_case
    from ffmservice.intake.selection import Selection
    from ffmservice.planning.comparison import compare
    from ffmservice.planning.options import Lesion, Limits, PlanOptions, Prior
    from ffmservice.planning.planner import plan
    from ffmservice.planning.replan import replan
    from ffmservice.planning.result import Exposure, Plan
    from ffmservice.planning.storage import load_plan, save_plan
    from ffmservice.report.page import write_report
    from ffmservice.service.client import Client, Credentials

_MODULES = {
    "core.errors": ("CancelledError", "FfmError", "InfeasibleError", "InputError"),
    "design.bare.problem": ("Problem",),
    "design.bare.problem_file": ("load_problem",),
    "design.bare.solver": ("Solution", "solve"),
    "geometry.case": ("Case", "Isocenter", "Patient", "Structure"),
    "geometry.couch": ("CouchPose",),
    "geometry.grid": ("Grid", "Volume"),
    "geometry.scanner": ("Scanner", "load_scanner"),
    "intake.pilots.loading": ("read_pilot",),
    "intake.reader": ("read_case",),
    "intake.selection": ("Selection",),
    "planning.comparison": ("compare",),
    "planning.options": ("Lesion", "Limits", "PlanOptions", "Prior"),
    "planning.planner": ("plan",),
    "planning.replan": ("replan",),
    "planning.result": ("Exposure", "Plan"),
    "planning.storage": ("load_plan", "save_plan"),
    "report.page": ("write_report",),
    "service.client": ("Client", "Credentials"),
}

__all__ = [
    "CancelledError",
    "Case",
    "Client",
    "CouchPose",
    "Credentials",
    "Exposure",
    "FfmError",
    "Grid",
    "InfeasibleError",
    "InputError",
    "Isocenter",
    "Lesion",
    "Limits",
    "Patient",
    "Plan",
    "PlanOptions",
    "Prior",
    "Problem",
    "Scanner",
    "Selection",
    "Solution",
    "Structure",
    "Volume",
    "compare",
    "load_plan",
    "load_problem",
    "load_scanner",
    "plan",
    "read_case",
    "read_pilot",
    "replan",
    "save_plan",
    "solve",
    "write_report",
]


def __getattr__(name: str) -> Any:
    for module, names in _MODULES.items():
        if name in names:
            return getattr(importlib.import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__

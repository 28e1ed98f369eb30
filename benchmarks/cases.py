"""The public patients that figures are measured on."""

import functools

from benchmarks.figures import SHARED
from ffmservice import PlanOptions
from ffmservice.intake.reader import read_case
from ffmservice.planning.workbench import ScanModel, build_model

CASES = {
    "lung": ("lung-xio-002", "PTV-1", "truebeam-thorax"),
    "abdomen": ("abdomen-mim-planct", "ROI", "truebeam-thorax"),
    "head": ("headphantom-eclipse", "CTV", "truebeam-head"),
}


def case_path(name):
    return SHARED / "dicom" / f"{CASES[name][0]}.zip"


@functools.cache
def case(name):
    return read_case([case_path(name)])


def options(name, **changes):
    _, roi, scanner = CASES[name]
    return PlanOptions(**{"roi": roi, "scanner": scanner, **changes})


def quantum_options(name, **changes):
    """For the studies that the manual states under quantum noise alone."""
    return options(name, noise_model="quantum", **changes)


def scene(name, **changes):
    """With the default grid and dose model, which are simulated once for each case."""
    return _changed(_first_model(name, options), changes)


def quantum_scene(name, **changes):
    """The same on the finer grid of `quantum_options`."""
    return _changed(_first_model(name, quantum_options), changes)


def _changed(first, changes):
    return ScanModel(first.transport, first.acquisition, first.options.changed(**changes))


@functools.cache
def _first_model(name, options_of):
    return build_model(case(name), options_of(name))

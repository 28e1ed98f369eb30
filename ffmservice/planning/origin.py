"""What a patient's transport was made from, which tells whether another plan can reuse it."""

import dataclasses
import functools
import hashlib
import json
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import xxhash

from ffmservice.core.sources import sources_digest
from ffmservice.geometry.acquisition import Binning
from ffmservice.geometry.case import Case
from ffmservice.geometry.couch import CouchPose
from ffmservice.planning.options import PlanOptions

DESIGN_OPTIONS = frozenset(
    {
        "device",
        "device_settings",
        "reconstruction",
        "task",
        "lesion",
        "goal",
        "dose_msv",
        "noise_ratio",
        "limits",
        "prior",
        "fractions",
        "prescription_gy",
    }
)
"""These leave the transport as it is. Any other option, a new one too, makes another."""


@dataclass(frozen=True)
class Origin:
    case_digest: str
    """Of the case, and of the software that worked on it."""
    options_digest: str
    names_digest: str
    """Other names in the limits or the prior need a new anatomy, but no new transport."""
    binning: Binning
    """The named protocol's, whichever a search has chosen since."""
    couch: CouchPose
    """With the angles that a pilot states."""


def options_digest(options: PlanOptions) -> str:
    values = options.model_dump(mode="json", exclude=set(DESIGN_OPTIONS))
    return _json_digest([values, list(options.roi)])


def names_digest(options: PlanOptions) -> str:
    limits, prior = options.limits, options.prior
    named = limits.organ_mean_mgy, limits.voxel_max_mgy, prior.known_structures
    return _json_digest([list(names) for names in (*named, prior.uncertainty_hu)])


def case_digest(case: Case) -> str:
    """Of all its contents: a program may have changed a case since its files were read."""
    digest = xxhash.xxh3_128(_software().encode())  # SHA-256 takes as long as decoding the CT

    def add(value: Any) -> None:
        if isinstance(value, np.ndarray):
            digest.update(f"{value.dtype}{value.shape}".encode())
            digest.update(np.ascontiguousarray(value).data)
        elif dataclasses.is_dataclass(value):
            add([getattr(value, field.name) for field in dataclasses.fields(value)])
        elif isinstance(value, dict):
            add(list(value.items()))
        elif isinstance(value, list | tuple):
            digest.update(f"[{len(value)}]".encode())
            for member in value:
                add(member)
        else:
            digest.update(f"{value!r},".encode())

    add(case)
    return digest.hexdigest()


@functools.cache
def _software() -> str:
    """Between releases, the version alone does not tell that the physics has changed."""
    here = Path(__file__)
    sources = (here.with_name("prepare.py"), here.parent / "model" / "transport.py")
    return version("ffmservice") + "".join(sources_digest(it, here.parents[2]) for it in sources)


def _json_digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()

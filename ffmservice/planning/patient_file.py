"""patient.npz: all of a plan that a couch shift leaves alone."""

import contextlib
import dataclasses
import json
import os
from pathlib import Path
from typing import Any

import numpy as np

from ffmservice.core.arrays import Array
from ffmservice.core.errors import InputError
from ffmservice.dose.model import dose_model_from_arrays
from ffmservice.geometry.acquisition import Acquisition, Binning
from ffmservice.geometry.case import Patient
from ffmservice.geometry.grid import Grid, Volume
from ffmservice.geometry.scanner import Scanner
from ffmservice.physics.hounsfield import HounsfieldTable
from ffmservice.planning.model.anatomy import Anatomy, Sparse
from ffmservice.planning.model.facts import Facts
from ffmservice.planning.model.transport import PatientTransport

_FORMAT_VERSION = 1
_MAPS = ("body", "mass_kg", "effective_sv_per_j")
_GROUPS = ("targets", "organs", "regions")


def write_patient(transport: PatientTransport, path: Path) -> None:
    """Daily replans share one file on disk, where the file system allows it."""
    staged = path.with_name(f".{path.name}")
    staged.unlink(missing_ok=True)
    if not _link(transport, staged):
        with staged.open("wb") as file:
            np.savez(file, allow_pickle=False, **_arrays(transport))
    staged.replace(path)  # never write through a name that another plan may share
    staged.unlink(missing_ok=True)
    transport.stored = str(path.resolve()), _identity(path)


def read_patient(path: Path) -> PatientTransport:
    with np.load(path) as stored:
        arrays: dict[str, Array] = dict(stored)
    header = json.loads(arrays["header"].tobytes())
    if header["format_version"] != _FORMAT_VERSION:
        raise InputError(
            "FORMAT_VERSION_UNKNOWN", f"{path.name} is from a later release. Upgrade ffmservice."
        )

    def volume(name: str) -> Volume:
        values = arrays[name].astype(np.float32)
        return Volume(values, Grid(values.shape, arrays[f"{name}_affine"]))

    def sparse(name: str) -> Sparse:
        return Sparse(arrays[f"{name}_voxels"], arrays[f"{name}_values"])

    def group(kind: str) -> dict[str, Sparse]:
        return {name: sparse(f"{kind}_{index}") for index, name in enumerate(header[kind])}

    anatomy = Anatomy(
        patient=Patient(**header["patient"]),
        ct=volume("ct"),
        hu=volume("hu"),
        body=arrays["body"],
        mass_kg=arrays["mass_kg"],
        effective_sv_per_j=arrays["effective_sv_per_j"],
        user_sensitivity=arrays.get("steering"),
        roi=sparse("roi"),
        targets=group("targets"),
        organs=group("organs"),
        regions=group("regions"),
        facts=Facts.from_json(header["facts"]),
    )
    scan: dict[str, Any] = {
        key: tuple(value) if isinstance(value, list) else value
        for key, value in header["acquisition"].items()
    }
    scan["scanner"] = Scanner.parse(scan["scanner"], path.name)
    binning = Binning(Acquisition(**scan), tuple(header["bins"]))
    table = HounsfieldTable.parse(header["hounsfield_table"], path.name)
    dose = {key[5:]: value for key, value in arrays.items() if key.startswith("dose_")}
    transport = PatientTransport(
        anatomy,
        table,
        binning,
        lambda: dose_model_from_arrays(dose, anatomy.hu, table, binning.geometry()),
    )
    transport.stored = str(path.resolve()), _identity(path)
    return transport


def _arrays(transport: PatientTransport) -> dict[str, Array]:
    anatomy, acquisition = transport.anatomy, transport.binning.acquisition
    header = {
        "format_version": _FORMAT_VERSION,
        "patient": dataclasses.asdict(anatomy.patient),
        "facts": anatomy.facts.to_json(),
        "acquisition": vars(acquisition) | {"scanner": acquisition.scanner.model_dump(mode="json")},
        "bins": transport.binning.shape,
        "hounsfield_table": transport.table.model_dump(mode="json"),
        **{kind: list(getattr(anatomy, kind)) for kind in _GROUPS},
    }
    arrays = {
        "header": np.frombuffer(json.dumps(header).encode(), np.uint8),
        "ct": np.clip(np.round(anatomy.ct.values), -(2**15), 2**15 - 1).astype(np.int16),
        "ct_affine": anatomy.ct.grid.affine,
        "hu": anatomy.hu.values,
        "hu_affine": anatomy.hu.grid.affine,
        **{name: getattr(anatomy, name) for name in _MAPS},
        **{f"dose_{name}": values for name, values in transport.dose_model.to_arrays().items()},
    }
    if anatomy.user_sensitivity is not None:
        arrays["steering"] = anatomy.user_sensitivity
    regions = {"roi": anatomy.roi}
    for kind in _GROUPS:
        regions |= {f"{kind}_{i}": each for i, each in enumerate(getattr(anatomy, kind).values())}
    for name, region in regions.items():
        arrays |= {f"{name}_voxels": region.voxels, f"{name}_values": region.values}
    return arrays


def _link(transport: PatientTransport, path: Path) -> bool:
    if transport.stored:
        with contextlib.suppress(OSError):
            os.link(transport.stored[0], path)
            if _identity(path) == transport.stored[1]:
                return True
            path.unlink()
    return False


def _identity(path: Path) -> tuple[int, ...]:
    status = path.stat()
    return status.st_ino, status.st_size, status.st_mtime_ns

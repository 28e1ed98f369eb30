"""patient.npz: all of a plan that a couch shift leaves alone."""

import contextlib
import dataclasses
import json
import os
from concurrent.futures import Future
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from ffmservice.core.arrays import Array
from ffmservice.core.errors import InputError
from ffmservice.core.threads import in_background
from ffmservice.dose.model import dose_model_from_arrays
from ffmservice.geometry.acquisition import Acquisition, Binning
from ffmservice.geometry.case import Patient
from ffmservice.geometry.couch import CouchPose
from ffmservice.geometry.grid import Grid, Volume
from ffmservice.geometry.scanner import Scanner
from ffmservice.physics.hounsfield import HounsfieldTable
from ffmservice.planning.model.anatomy import Anatomy, Sparse
from ffmservice.planning.model.facts import Facts
from ffmservice.planning.model.transport import PatientTransport
from ffmservice.planning.origin import Origin
from ffmservice.planning.packing import pack, unpack

_FORMAT_VERSION = 2
_MAPS = ("body", "mass_kg", "effective_sv_per_j")
_GROUPS = ("targets", "organs", "regions")
_contents: WeakKeyDictionary[PatientTransport, Future[bytes]] = WeakKeyDictionary()


def start_packing(transport: PatientTransport) -> Future[bytes]:
    """The file's contents, which are made once, beside whatever the caller does next."""
    if transport not in _contents:
        _contents[transport] = in_background(lambda: pack(_arrays(transport)))
    return _contents[transport]


def write_patient(transport: PatientTransport, path: Path) -> None:
    """Daily replans share one file on disk, where the file system allows it."""
    staged = path.with_name(f".{path.name}")
    staged.unlink(missing_ok=True)
    if not _link(transport, staged):
        try:
            staged.write_bytes(start_packing(transport).result())
        except MemoryError:
            _contents.pop(transport, None)  # the next try may have more
            raise
    staged.replace(path)  # never write through a name that another plan may share
    staged.unlink(missing_ok=True)
    transport.stored = str(path.resolve()), _identity(path)


def read_patient(path: Path) -> PatientTransport:
    identity, arrays = _identity(path), unpack(path)
    header = json.loads(arrays["header"].tobytes())
    if header["format_version"] not in (1, _FORMAT_VERSION):
        raise InputError(
            "FORMAT_VERSION_UNKNOWN", f"{path.name} is from a later release. Upgrade ffmservice."
        )

    def volume(name: str) -> Volume:
        values = arrays[name].astype(np.float32, copy=False)
        return Volume(values, Grid(values.shape, arrays[f"{name}_affine"]))

    def sparse(name: str) -> Sparse:
        return Sparse(arrays[f"{name}_voxels"], arrays[f"{name}_values"])

    def group(kind: str) -> dict[str, Sparse]:
        return {name: sparse(f"{kind}_{index}") for index, name in enumerate(header[kind])}

    table = HounsfieldTable.parse(header["hounsfield_table"], path.name)
    anatomy = Anatomy(
        patient=Patient(**header["patient"]),
        ct=volume("ct"),
        hu=volume("hu"),
        body=arrays["body"],
        mass_kg=arrays["mass_kg"] if "mass_kg" in arrays else _mass_kg(volume("hu"), table),
        effective_sv_per_j=arrays["effective_sv_per_j"],
        user_sensitivity=arrays.get("steering"),
        roi=sparse("roi"),
        targets=group("targets"),
        organs=group("organs"),
        regions=group("regions"),
        facts=Facts.from_json(header["facts"]),
    )
    binning = _binning(header, path.name)
    dose = {key[5:]: value for key, value in arrays.items() if key.startswith("dose_")}
    transport = PatientTransport(
        anatomy,
        table,
        binning,
        lambda: dose_model_from_arrays(dose, anatomy.hu, table, binning.geometry()),
    )
    transport.stored = str(path.resolve()), identity
    transport.stored_scatter = arrays.get("detector_scatter")
    if origin := header.get("origin"):
        case, options, names = origin["digests"]
        couch = CouchPose.parse(origin["couch"])
        transport.origin = Origin(case, options, names, _binning(origin, path.name), couch)
    return transport


def _binning(values: dict[str, Any], source: str) -> Binning:
    scan: dict[str, Any] = {
        key: tuple(value) if isinstance(value, list) else value
        for key, value in values["acquisition"].items()
    }
    scan["scanner"] = Scanner.parse(scan["scanner"], source)
    return Binning(Acquisition(**scan), tuple(values["bins"]))


def _binning_values(binning: Binning) -> dict[str, Any]:
    scanner = binning.acquisition.scanner.model_dump(mode="json")
    return {"acquisition": vars(binning.acquisition) | {"scanner": scanner}, "bins": binning.shape}


def _mass_kg(hu: Volume, table: HounsfieldTable) -> Array:
    return table.densities_g_cm3(hu.values) * np.float32(hu.grid.voxel_volume_mm3 * 1e-6)


def _arrays(transport: PatientTransport) -> dict[str, Array]:
    anatomy, origin = transport.anatomy, transport.origin
    header = {
        "format_version": _FORMAT_VERSION,
        "patient": dataclasses.asdict(anatomy.patient),
        "facts": anatomy.facts.to_json(),
        **_binning_values(transport.binning),
        "origin": origin
        and {
            "digests": [origin.case_digest, origin.options_digest, origin.names_digest],
            "couch": origin.couch.model_dump(mode="json"),
            **_binning_values(origin.binning),
        },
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
    if np.array_equal(anatomy.mass_kg, _mass_kg(anatomy.hu, transport.table)):
        del arrays["mass_kg"]
    kernel = vars(transport).get("scatter_kernel")  # quantum noise never asks for it
    if (scatter := kernel.per_collision if kernel else transport.stored_scatter) is not None:
        arrays["detector_scatter"] = scatter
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

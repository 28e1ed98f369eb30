"""A plan as a folder of files. See docs/formats.md."""

import contextlib
import functools
import io
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ffmservice.core.errors import InputError
from ffmservice.core.npz import write_npz
from ffmservice.core.zips import ZIP_ERRORS
from ffmservice.export.reconstructor import write_reconstructor
from ffmservice.export.schedule import (
    parse_schedule,
    read_schedule,
    to_program,
    to_schedule,
    write_schedule,
)
from ffmservice.planning.evaluation.assessment import FORMAT_VERSION, Assessment
from ffmservice.planning.files import PLAN_FILES
from ffmservice.planning.model.response import Beamlets
from ffmservice.planning.model.scan_model import ScanModel
from ffmservice.planning.model.transport import PatientTransport
from ffmservice.planning.options import PlanOptions
from ffmservice.planning.patient_file import read_patient, start_packing, write_patient
from ffmservice.planning.result import Plan

_DAMAGE: tuple[type[Exception], ...] = OSError, KeyError, TypeError, *ZIP_ERRORS


def save_plan(plan: Plan, folder: Path | str) -> None:
    """Write a plan's files, all but the report. See docs/formats.md.

    Args:
        plan: From `plan`, `replan` or `load_plan`.
        folder: It is made if need be, and an earlier plan's files in it are replaced.

    Raises:
        OSError: The folder cannot be written.
    """
    folder = Path(folder)
    folder.mkdir(parents=True, exist_ok=True)
    options, transport = plan.options, plan._model.transport
    if not transport.stored:
        start_packing(transport)
    conventional = to_schedule(
        plan.baselines["conventional"], plan.patient, options.couch, options.planned_reconstruction
    )
    write_schedule(conventional, folder / "conventional.json")
    _write_reconstructor(plan, folder / "reconstructor.npz")
    write_npz(folder / "fields.npz", plan.fields)
    write_patient(transport, folder / "patient.npz")
    text = json.dumps(plan.summary, indent=1, allow_nan=False)
    (folder / "summary.json").write_text(text + "\n", encoding="utf-8")
    write_schedule(plan.schedule, folder / "schedule.json")


def load_plan(folder: Path | str) -> Plan:
    """Read what `save_plan` or `ffm plan` wrote, in this release or an earlier one.

    Args:
        folder: The plan's folder.

    Returns:
        The plan, ready for `replan`, `write_report` or a delivery.

    Raises:
        InputError: `PLAN_NOT_FOUND`, `PLAN_DAMAGED` or `FORMAT_VERSION_UNKNOWN`.
    """
    folder = Path(folder)
    if missing := [
        name for name in PLAN_FILES if name != "reconstructor.npz" and not (folder / name).is_file()
    ]:
        raise InputError(
            "PLAN_NOT_FOUND",
            f"{folder} holds no whole plan: it lacks {', '.join(missing)}. "
            "Give the folder that `ffm plan --out` wrote.",
        )
    with _whole(folder):
        return _load(folder)


def stored_transport(folder: Path) -> PatientTransport | None:
    """What another plan may reuse of the one in `folder`; nothing if that cannot be read."""
    with contextlib.suppress(InputError), _whole(folder):
        return read_patient(folder / "patient.npz")
    return None


@contextlib.contextmanager
def _whole(folder: Path) -> Iterator[None]:
    try:
        yield
    except _DAMAGE as error:
        raise InputError(
            "PLAN_DAMAGED", f"The plan in {folder} is damaged ({error!r}). Plan it again."
        ) from error


def _write_reconstructor(plan: Plan, path: Path) -> None:
    fields, counts, shares = plan.fields, None, None
    if plan.options.planned_reconstruction == "statistical":
        counts = fields["fluence"] * fields["transmission"]
    if not plan.program.device.deliverable:
        shares = fields["fluence"] / plan._model.beam.beamlets(plan.program).fluence
    write_reconstructor(plan.program, path, counts, shares)


def _load(folder: Path) -> Plan:
    summary: dict[str, Any] = json.loads((folder / "summary.json").read_bytes())
    if summary["format_version"] != FORMAT_VERSION:
        raise InputError(
            "FORMAT_VERSION_UNKNOWN",
            f"The plan has format {summary['format_version']}; this release reads "
            f"{FORMAT_VERSION}. Upgrade ffmservice.",
        )
    schedule = read_schedule(folder / "schedule.json")
    if schedule.digest != summary["provenance"]["schedule_digest"]:
        raise ValueError("summary.json belongs to another schedule")
    program = to_program(schedule)
    # Release 0.1.0 knew quantum noise only, and stored no choice of model.
    stored = {"noise_model": "quantum", **summary["provenance"]["options"]}
    options = PlanOptions.parse(stored, "summary.json")
    model = ScanModel(read_patient(folder / "patient.npz"), program.acquisition, options)
    # A replan needs neither of these. They are read now, since the folder may go, and parsed later.
    conventional = (folder / "conventional.json").read_bytes()
    packed = (folder / "fields.npz").read_bytes()

    @functools.cache
    def assessment() -> Assessment:
        baseline = to_program(parse_schedule(conventional, "conventional.json"))
        with _whole(folder), np.load(io.BytesIO(packed)) as stored:
            return Assessment(summary, dict(stored), baseline)

    def beamlets() -> Beamlets:
        if program.device.deliverable:
            return model.beam.beamlets(program)
        return Beamlets(
            model.beam.uniform.response, assessment().fields["fluence"], model.beam.uniform.hardness
        )

    return Plan(model, schedule, program, beamlets, assessment)

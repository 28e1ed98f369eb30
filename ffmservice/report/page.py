"""report.html: one file that needs no network. See docs/report.md."""

import base64
import functools
import hashlib
import os
import re
import uuid
from importlib import resources
from pathlib import Path
from typing import Any

import jinja2
from markupsafe import Markup

from ffmservice.core.errors import InputError
from ffmservice.planning.result import Plan
from ffmservice.report import maps, tables, wording
from ffmservice.report.beam import beam_figure, slider_of
from ffmservice.report.markup import legible
from ffmservice.report.motion import motion_figure
from ffmservice.report.reconstructions import reconstruction_figure
from ffmservice.report.sinograms import sinogram_figure
from ffmservice.report.subject import Subject
from ffmservice.report.verdict import has_own_weights, verdict_of
from ffmservice.report.verification import read_images, read_measured


def write_report(plan: Plan, path: Path | str, *, verified_in: Path | str | None = None) -> None:
    """Draw `plan` into the file `path`, which appears whole or not at all.

    The page includes what `ffm verify` left in `verified_in`, by default the folder of `path`.
    """
    path = Path(path)
    page = _render(plan, Path(verified_in or path.parent))
    draft = path.with_name(f".ffm-{uuid.uuid4().hex}")
    try:
        draft.write_text(page, encoding="utf-8")
        os.replace(draft, path)
    except OSError as error:
        raise InputError("OUTPUT_UNWRITABLE", f"Cannot write {path}: {error.strerror}.") from error
    finally:
        if draft.exists():
            draft.unlink()


def _render(plan: Plan, verified_in: Path) -> str:
    summary, device, digest = plan.summary, plan.program.device, plan.schedule.digest
    warnings = list(summary["warnings"])
    measured = read_measured(verified_in)
    if measured and measured.schedule_digest != digest:
        warnings.append("verification.json belongs to another schedule, and is left out.")
        measured = None
    images = read_images(verified_in) if measured else None
    subject = Subject(plan)
    slider, own_weights = slider_of(subject), has_own_weights(summary)
    style = _asset("page.css") + _running_footer(plan)
    script = _asset("slider.js")
    return _template().render(
        policy=f"default-src 'none'; img-src data:; style-src {_allowed(style)}; "
        f"script-src {_allowed(script)}; base-uri 'none'; form-action 'none'",
        style=Markup(style),
        script=Markup(script),
        patient=plan.patient,
        summary=summary,
        digest=digest,
        device=device,
        subject=subject,
        slider=slider,
        own_weights=own_weights,
        measured=measured,
        verdict=verdict_of(summary, device.deliverable, measured, subject.noise_ratios),
        warnings=warnings + (measured.warnings if measured else []),
        violations=plan.program.violations() if device.deliverable else [],
        figures={
            "anatomy": maps.anatomy_figure(subject, "your weights" if own_weights else "Sv/J"),
            "sinograms": sinogram_figure(subject),
            "beam": beam_figure(subject, slider),
            "motion": motion_figure(subject, slider),
            "dose": maps.dose_figure(subject),
            "noise": maps.noise_figure(subject),
            "reconstructions": images and reconstruction_figure(subject, images),
        },
        organ_doses=tables.organ_doses(summary),
        scan_rows=tables.scan_rows(plan),
        setting_rows=tables.setting_rows(plan),
        identity_rows=tables.identity_rows(plan),
        condition_rows=measured and tables.condition_rows(measured),
    )


@functools.cache
def _template() -> jinja2.Template:
    def finished(value: Any) -> Any:
        return legible(value) if isinstance(value, str) else value

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("ffmservice.report", "assets"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        finalize=finished,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {
        "significant": wording.significant,
        "plain": wording.plain,
        "change": wording.change,
        "gain": "{:.2f}".format,
        "tissue": wording.organ_name,
        "person": lambda name: ", ".join(filter(None, name.split("^"))),
        "date": lambda date: re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", date),
    }
    return environment.get_template("page.html")


def _asset(name: str) -> str:
    return (resources.files("ffmservice.report") / "assets" / name).read_text(encoding="utf-8")


def _running_footer(plan: Plan) -> str:
    """Every printed sheet names its patient and schedule. Each letter goes as a CSS escape."""
    words = f"Patient {legible(plan.patient.id[:64]) or 'without ID'} · schedule "
    escaped = "".join(f"\\{ord(letter):06x}" for letter in words + plan.schedule.digest[:16])
    return f'@page {{ @bottom-left {{ content: "{escaped}"; }} }}\n'


def _allowed(source: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(source.encode()).digest()).decode()}'"

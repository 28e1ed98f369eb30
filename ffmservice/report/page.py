"""report.html: one file that needs no network. See docs/report.md."""

import base64
import hashlib
import os
import uuid
from pathlib import Path

from markupsafe import Markup

from ffmservice.core.errors import InputError
from ffmservice.planning.result import Plan
from ffmservice.report import maps, tables
from ffmservice.report.beam import beam_figure, slider_of
from ffmservice.report.field import field_figure
from ffmservice.report.method import method_rows
from ffmservice.report.motion import motion_figure
from ffmservice.report.overall import course_sentence, overall_verdict
from ffmservice.report.reconstructions import reconstruction_figure
from ffmservice.report.sinograms import sinogram_figure
from ffmservice.report.steps import steps_figure
from ffmservice.report.subject import Subject
from ffmservice.report.templates import asset, footer, rendered
from ffmservice.report.verdict import has_own_weights, verdict_of
from ffmservice.report.verification import read_images, read_measured


def write_report(plan: Plan, path: Path | str, *, verified_in: Path | str | None = None) -> None:
    """Draw a plan's report into a file, which appears whole or not at all.

    Args:
        plan: The plan.
        path: The file. It is a PDF if its name ends in .pdf, and else HTML.
        verified_in: The folder with the results of `ffm verify`; by default that of `path`.

    Raises:
        InputError: The file cannot be written (OUTPUT_UNWRITABLE), or the verification is damaged.
    """
    path = Path(path)
    folder = Path(verified_in or path.parent)
    if path.suffix.lower() == ".pdf":
        from ffmservice.report.pdf import report_pdf

        content = report_pdf(plan, verified_in=folder)
    else:
        content = _render(plan, folder).encode()
    draft = path.with_name(f".ffm-{uuid.uuid4().hex}")
    try:
        draft.write_bytes(content)
        os.replace(draft, path)
    except OSError as error:
        raise InputError("OUTPUT_UNWRITABLE", f"Cannot write {path}: {error.strerror}.") from error
    finally:
        if draft.exists():
            draft.unlink()


def _render(plan: Plan, verified_in: Path) -> str:
    style = asset("page.css") + asset("figures.css") + _running_footer(plan)
    script = asset("slider.js") if plan.program.device.name != "none" else ""
    return rendered(
        "page.html",
        policy=f"default-src 'none'; img-src data:; style-src {_allowed(style)}; "
        f"script-src {_allowed(script)}; base-uri 'none'; form-action 'none'",
        style=Markup(style),
        script=Markup(script),
        patient=plan.patient,
        digest=plan.schedule.digest,
        body=Markup(report_body(plan, verified_in)),
    )


def report_body(plan: Plan, verified_in: Path | None, still: bool = False) -> str:
    """All that the page and the PDF say. A `still` one shows the beam at one angle only."""
    summary, device, digest = plan.summary, plan.program.device, plan.schedule.digest
    warnings = list(summary["warnings"])
    measured = read_measured(verified_in) if verified_in else None
    if measured and measured.schedule_digest != digest:
        warnings.append("verification.json belongs to another schedule, and is left out.")
        measured = None
    images = read_images(verified_in) if verified_in and measured else None
    subject, own_weights = Subject(plan), has_own_weights(summary)
    modulated, whole_scan = subject.is_modulated, "steps" in summary  # 0.1.0 knew no shipped scan
    figures = {
        "anatomy": maps.anatomy_figure(subject, "your weights" if own_weights else "Sv/J"),
        "dose": maps.dose_figure(subject),
        "noise": maps.noise_figure(subject),
        "reconstructions": images and reconstruction_figure(subject, images),
    }
    slider = modulator = sheet_rows = None
    if modulated:
        slider = slider_of(subject, still)
        modulator = verdict_of(summary, device.deliverable, measured, subject.noise_ratios)
        figures |= {
            "sinograms": sinogram_figure(subject),
            "beam": beam_figure(subject, slider),
            "motion": motion_figure(subject, slider),
        }
    verdict, organ_scans = modulator, ["plan", "conventional", "protocol"]
    if whole_scan:
        shipped = plan.baselines["shipped"]
        own_part = None if device.name == "bowtie" else modulator  # that is the conventional scan
        verdict = overall_verdict(summary, device.deliverable, measured, own_part)
        organ_scans = ["plan", "shipped", *["conventional"] * modulated]
        sheet_rows = tables.sheet_rows(plan, shipped)
        figures["steps"] = steps_figure(summary)
        figures["field"] = field_figure(subject, shipped.acquisition)
    course = summary.get("course")
    return rendered(
        "body.html",
        patient=plan.patient,
        summary=summary,
        digest=digest,
        device=device,
        subject=subject,
        slider=slider,
        own_weights=own_weights,
        modulated=modulated,
        whole_scan=whole_scan,
        measured=measured,
        verdict=verdict,
        modulator=modulator,
        warnings=warnings + (measured.warnings if measured else []),
        violations=plan.program.violations() if device.deliverable else [],
        figures=figures,
        sheet_rows=sheet_rows,
        course=course,
        course_sentence=course and course_sentence(course),
        course_rows=course and tables.course_rows(course),
        organ_scans=organ_scans,
        organ_doses=tables.organ_doses(summary, organ_scans),
        method_rows=method_rows(summary, device.deliverable),
        scan_rows=tables.scan_rows(plan),
        setting_rows=tables.setting_rows(plan),
        identity_rows=tables.identity_rows(plan),
        condition_rows=measured and tables.condition_rows(measured),
    )


def _running_footer(plan: Plan) -> str:
    """Every printed sheet names its patient and schedule. Each letter goes as a CSS escape."""
    escaped = "".join(
        f"\\{ord(letter):06x}" for letter in footer(plan.patient, plan.schedule.digest)
    )
    return f'@page {{ @bottom-left {{ content: "{escaped}"; }} }}\n'


def _allowed(source: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(source.encode()).digest()).decode()}'"

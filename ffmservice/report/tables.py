"""The rows of the page's tables."""

import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from ffmservice.devices.program import Program
from ffmservice.geometry.case import ISOCENTER_SOURCES
from ffmservice.planning.evaluation.console import console_settings
from ffmservice.planning.result import Plan
from ffmservice.report.lead import Summary
from ffmservice.report.sheet import console_rows
from ffmservice.report.verification import Measured
from ffmservice.report.wording import organ_name, plain, significant

Rows = list[tuple[str, str]]

_NEGLIGIBLE = 1e-3
_COURSE_ORGANS = 6


@dataclass(frozen=True)
class OrganDose:
    name: str
    structures: list[str]
    """Its contours; without any, the planner estimated where it lies."""
    mgy: dict[str, float]
    """By scan."""
    limit_mgy: float | None


def organ_doses(summary: Summary, kinds: Sequence[str]) -> tuple[list[OrganDose], list[str], float]:
    """The organs by falling dose; the names of the others; and the dose that those stay below."""
    scans = {name: summary["scans"][name] for name in kinds}
    limits = summary["provenance"]["options"]["limits"]["organ_mean_mgy"]
    organs = [
        OrganDose(
            name,
            [
                each["name"]
                for each in summary["structures"]
                if name in (each["tissue"], each["name"])
            ],
            {kind: scan["organ_doses_mgy"][name] for kind, scan in scans.items()},
            limits.get(name),
        )
        for name in scans["plan"]["organ_doses_mgy"]
    ]
    organs.sort(key=lambda organ: -organ.mgy["plan"])
    floor_mgy = _NEGLIGIBLE * max((max(organ.mgy.values()) for organ in organs), default=0.0)
    shown = [organ for organ in organs if organ.limit_mgy or max(organ.mgy.values()) > floor_mgy]
    return shown, [organ.name for organ in organs if organ not in shown], floor_mgy


def sheet_rows(plan: Plan, shipped: Program) -> list[tuple[str, str, str]]:
    """Each console setting: its name, the plan's value and the shipped protocol's."""
    columns = []
    for program, console in (
        (plan.program, plan.summary["console"]),
        (shipped, console_settings(shipped)),
    ):
        rows = console_rows(console)
        if pitch := program.acquisition.scanner.protocol.pitch:
            rows = {name: value for name, value in rows.items() if not name.endswith(" stop")}
            rows["Pitch"] = plain(pitch)
        columns.append(rows | {"Tube load": f"{significant(program.exposure_mas.sum())} mAs"})
    ours, theirs = columns
    if plan.program.device.name not in ("none", "bowtie"):
        ours = {"Bowtie": f"Replaced by the device {plan.program.device.name}"} | ours
    names = dict.fromkeys([*theirs, *ours])
    return [(name, ours.get(name, "–"), theirs.get(name, "–")) for name in names]


def course_rows(course: Summary) -> list[tuple[str, float, float]]:
    """The highest voxel and the most exposed organs: the plan's Gy, and the shipped scan's."""
    ours, theirs = course["plan"], course["shipped"]
    organs = {
        name: (gy, theirs["organ_doses_gy"][name]) for name, gy in ours["organ_doses_gy"].items()
    }
    most = sorted(organs, key=lambda name: -max(organs[name]))[:_COURSE_ORGANS]
    most.sort(key=lambda name: -organs[name][0])
    peak = "Peak dose", ours["peak_dose_gy"], theirs["peak_dose_gy"]
    return [peak, *((organ_name(name), *organs[name]) for name in most)]


def scan_rows(plan: Plan) -> Rows:
    """What the room must be set to."""
    summary, acquisition = plan.summary, plan.program.acquisition
    protocol, couch = acquisition.scanner.protocol, plan.options.couch
    sense = "clockwise" if protocol.arc_deg > 0 else "counter-clockwise"
    arc_deg = abs(protocol.arc_deg) * acquisition.frame_count / protocol.frames
    orbit = f"{arc_deg:.0f}° {sense} from {plain(protocol.start_angle_deg % 360)}° (kV source)"
    orbit += f", helix of pitch {plain(protocol.pitch)}" * bool(protocol.pitch)
    orbit += f", tilted {plain(protocol.tilt_deg)}°" * bool(protocol.tilt_deg)
    source = summary["isocenter_source"]
    low, high = (plain(round(mm, 1)) for mm in summary["scan_range_mm"])
    seconds = acquisition.frame_count * acquisition.frame_interval_s
    load = f", {significant(summary['total_mas'])} mAs in all"
    rows = [
        ("Orbit", orbit),
        ("Frames", f"{acquisition.frame_count} in {significant(seconds)} s"),
        ("Tube", f"{plain(protocol.kvp)} kV" + load * plan.program.device.deliverable),
        (
            "Protocol",
            f"{plain(protocol.current_ma)} mA, pulses of {plain(protocol.pulse_ms)} ms, "
            f"{significant(summary['protocol_mas'])} mAs in all",
        ),
        (
            "Isocentre (x, y, z)",
            f"{_listed(*summary['isocenter_mm'])} mm, {ISOCENTER_SOURCES[source]}",
        ),
        ("Scan range", f"z from {low} to {high} mm"),
        (
            "Couch",
            "lateral, longitudinal, vertical: "
            f"{_listed(couch.lateral_mm, couch.longitudinal_mm, couch.vertical_mm)} mm; "
            "rotation, pitch, roll: "
            f"{_listed(couch.rotation_deg, couch.pitch_deg, couch.roll_deg)}°",
        ),
        (
            "Design sinogram",
            "{} views × {} rows × {} columns".format(*plan.fields["fluence"].shape)
            + f", for voxels of {summary['voxel_mm']:.1f} mm",
        ),
        (
            "Reference organs",
            f"a {summary['sex']} adult’s" if summary["sex"] else "the mean of both sexes",
        ),
    ]
    return [row for row in rows if row[0] != "Protocol" or plan.program.device.name != "none"]


def identity_rows(plan: Plan) -> Rows:
    """What ties the page to its inputs."""
    provenance, context = plan.summary["provenance"], plan.schedule.context
    rows = [
        ("Software", f"ffmservice {provenance['software_version']}, seed {provenance['seed']}"),
        ("Study", plan.patient.study_uid),
        ("Frame of reference", plan.patient.frame_of_reference_uid),
        *((f"SHA-256, {role}", digest) for role, digest in provenance["input_digests"].items()),
        ("SHA-256, scanner", context.scanner_digest),
        ("SHA-256, device", context.device_digest),
    ]
    return [row for row in rows if row[1]]


def setting_rows(plan: Plan) -> Rows:
    """The options that differ from their defaults, and all of the device's settings."""
    options = plan.options.model_dump(
        mode="json",
        exclude_defaults=True,
        exclude={"scanner", "device", "device_settings", "couch", "shipped", "modes"},
    )
    options["modes"] = [mode.name for mode in plan.options.modes] or None
    device = plan.program.device.settings.model_dump(mode="json", exclude={"format_version"})
    for settings, table in ((options, "hounsfield_table"), (device, "calibration")):
        if settings.get(table):
            settings[table] = "a table of the user’s"
    rows = [("Options", "; ".join(_settings(options))), ("Device", "; ".join(_settings(device)))]
    return rows[:1] if plan.program.device.name == "none" else rows


def condition_rows(measured: Measured) -> Rows:
    settings = measured.settings
    return [
        (
            "Scans",
            f"{settings.repeats} under each exposure, of the schedule as "
            f"{'read back from the controller' if measured.delivered else 'planned'}; "
            f"{settings.reconstruction} FDK, pixels of {plain(settings.pixel_mm)} mm",
        ),
        (
            "Dose of each",
            f"{significant(measured.simulated_dose_msv)} mSv simulated, "
            f"{significant(measured.planned_dose_msv)} mSv planned",
        ),
        (
            "Patient",
            "the true CT, which the planner did not see"
            if measured.patient_given
            else "the plan’s own CT",
        ),
        ("Set-up error", "; ".join(_settings(settings.setup_errors)) or "none"),
        ("Simulated", ", ".join(["quantum noise", *settings.effects(simulated=True)])),
    ]


def _settings(values: Mapping[str, Any], prefix: str = "") -> Iterator[str]:
    for key, value in values.items():
        if isinstance(value, Mapping):
            yield from _settings(value, f"{prefix}{key}.")
        elif value is not None:
            written = value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
            yield f"{prefix}{key}\N{NO-BREAK SPACE}=\N{NO-BREAK SPACE}{written}"


def _listed(*values: float) -> str:
    return ", ".join(plain(round(value, 1)) for value in values)

"""Programs to and from the schedule message."""

import contextlib
import hashlib
import json
import math
from pathlib import Path
from typing import Any

import numpy as np
from google.protobuf import json_format

from ffmservice.core.digest import stable_dump
from ffmservice.core.errors import InputError
from ffmservice.devices.program import Program
from ffmservice.devices.registry import create_device
from ffmservice.geometry.acquisition import Acquisition
from ffmservice.geometry.case import Patient
from ffmservice.geometry.couch import CouchPose
from ffmservice.geometry.scanner import Scanner
from ffmservice.v1 import schedule_pb2 as pb

FORMAT_VERSION = 1


def to_schedule(
    program: Program, patient: Patient, couch: CouchPose, reconstruction: str
) -> pb.Schedule:
    """The message for `program`, sealed with its digest."""
    acquisition, device = program.acquisition, program.device
    scanner, protocol = acquisition.scanner, acquisition.scanner.protocol
    x_mm, y_mm, z_mm = acquisition.isocenter_mm
    schedule = pb.Schedule(
        format_version=FORMAT_VERSION,
        context=pb.ScanContext(
            patient_id=patient.id,
            frame_of_reference_uid=patient.frame_of_reference_uid,
            patient_position=acquisition.patient_position,
            isocenter=pb.Point(x_mm=x_mm, y_mm=y_mm, z_mm=z_mm),
            couch=pb.CouchPose(**couch.model_dump()),
            start_angle_deg=protocol.start_angle_deg % 360,
            arc_deg=protocol.arc_deg,
            tube_voltage_kv=protocol.kvp,
            scanner=scanner.name,
            scanner_digest=scanner.digest(),
            device=device.name,
            device_digest=device.settings.digest(),
        ),
        reconstruction=pb.Reconstruction.Value(f"RECONSTRUCTION_{reconstruction.upper()}"),
        deliverable=device.deliverable,
        field_start_mm=acquisition.field_mm[0],
        field_end_mm=acquisition.field_mm[1],
        travel_start_mm=acquisition.travel_mm[0],
        travel_end_mm=acquisition.travel_mm[1],
        control_names=[axis.name for axis in device.axes],
        pitch_since_pilot_deg=acquisition.rotation_deg[0],
        roll_since_pilot_deg=acquisition.rotation_deg[1],
        rotation_since_pilot_deg=acquisition.rotation_deg[2],
    )
    schedule.scanner_settings.update(stable_dump(scanner))
    schedule.device_settings.update(stable_dump(device.settings))
    frames = np.arange(acquisition.frame_count)
    angles_deg = np.round(acquisition.angle_deg(frames), 6) % 360
    offsets_mm = np.round(acquisition.couch_offset_mm(frames), 6)
    interval_s = acquisition.frame_interval_s
    for frame, controls_mm in enumerate(program.controls_mm.tolist()):
        schedule.frames.add(
            time_s=round((frame + 0.5) * interval_s, 6),
            source_angle_deg=round(float(angles_deg[frame]), 6),
            couch_offset_mm=offsets_mm[frame],
            tube_voltage_kv=protocol.kvp,
            tube_current_ma=program.current_ma[frame],
            pulse_ms=program.pulse_ms[frame],
            controls_mm=controls_mm,
        )
    schedule.digest = schedule_digest(schedule)
    return schedule


def to_program(schedule: pb.Schedule) -> Program:
    """The arrays of a schedule, with the scanner and the device that it describes."""
    if schedule.format_version != FORMAT_VERSION:
        raise InputError(
            "FORMAT_VERSION_UNKNOWN",
            f"The schedule has format {schedule.format_version}; this release reads "
            f"{FORMAT_VERSION}. Upgrade ffmservice.",
        )
    context, frames = schedule.context, schedule.frames
    scanner = Scanner.parse(json_format.MessageToDict(schedule.scanner_settings), "The schedule")
    acquisition = Acquisition(
        scanner,
        (context.isocenter.x_mm, context.isocenter.y_mm, context.isocenter.z_mm),
        context.patient_position,
        (schedule.field_start_mm, schedule.field_end_mm),
        (schedule.travel_start_mm, schedule.travel_end_mm),
        (
            schedule.pitch_since_pilot_deg,
            schedule.roll_since_pilot_deg,
            schedule.rotation_since_pilot_deg,
        ),
    )
    controls = len(schedule.control_names)
    if any(len(frame.controls_mm) != controls for frame in frames):
        raise InputError("SCHEDULE_INVALID", f"Every frame needs {controls} controls.")
    return Program(
        acquisition,
        create_device(context.device, scanner, json_format.MessageToDict(schedule.device_settings)),
        np.array([frame.controls_mm for frame in frames], float).reshape(len(frames), controls),
        np.array([frame.tube_current_ma for frame in frames]),
        np.array([frame.pulse_ms for frame in frames]),
    )


def schedule_digest(schedule: pb.Schedule) -> str:
    """SHA-256 of the JSON form without the digest and default values, keys sorted, no spaces.

    Protobuf's binary form is not canonical. Leaving defaults out lets later releases add fields.
    """
    fields = _to_dict(schedule, defaults=False)
    fields.pop("digest", None)
    text = json.dumps(fields, sort_keys=True, separators=(",", ":"))
    return hashlib.sha256(text.encode()).hexdigest()


def write_schedule(schedule: pb.Schedule, path: Path) -> None:
    """Write protobuf JSON, one frame to a line."""
    fields = _to_dict(schedule, defaults=True)
    frames = json.dumps(fields.pop("frames"), sort_keys=True)[1:-1].replace("}, {", "},\n  {")
    head = json.dumps(fields, indent=1, sort_keys=True).removesuffix("\n}")
    path.write_text(f'{head},\n "frames": [\n  {frames}\n ]\n}}\n', encoding="utf-8")


def read_schedule(path: Path) -> pb.Schedule:
    try:
        return parse_schedule(path.read_bytes(), path.name)
    except OSError as error:
        raise InputError("SCHEDULE_INVALID", f"Cannot read {path}: {error}") from error


def parse_schedule(content: bytes, name: str) -> pb.Schedule:
    """Read protobuf JSON, and check that nothing has changed since it was sealed."""
    try:
        schedule = _from_json(content.decode("utf-8-sig"))
    except (UnicodeDecodeError, json_format.ParseError) as error:
        raise InputError("SCHEDULE_INVALID", f"Cannot read {name}: {error}") from error
    if schedule.digest != schedule_digest(schedule):
        raise InputError(
            "SCHEDULE_DIGEST_MISMATCH", f"{name} was changed after planning. Plan it again."
        )
    return schedule


def _to_dict(schedule: pb.Schedule, defaults: bool) -> dict[str, Any]:
    """As `MessageToDict`, which takes several times as long over the frames' plain numbers."""
    unset: dict[str, Any] = {
        f.name: [] if f.is_repeated else 0.0 for f in pb.Frame.DESCRIPTOR.fields
    }
    frames, total = [], 0.0
    for frame in schedule.frames:
        frames.append(values := dict(unset) if defaults else {})
        for field, value in frame.ListFields():
            values[field.name] = numbers = value[:] if field.is_repeated else value
            total += sum(numbers) if field.is_repeated else numbers
    head = pb.Schedule()
    head.CopyFrom(schedule)
    if plain := bool(frames) and math.isfinite(total):  # JSON has words for other numbers
        head.ClearField("frames")
    fields: dict[str, Any] = json_format.MessageToDict(
        head, preserving_proto_field_name=True, always_print_fields_with_no_presence=defaults
    )
    return fields | {"frames": frames} if plain else fields


def _from_json(text: str) -> pb.Schedule:
    """As `Parse`, which is left with all but frames of plain numbers under their own names."""
    with contextlib.suppress(Exception):
        fields = json.loads(text, object_pairs_hook=_without_repeats, parse_constant=int)
        frames = fields.pop("frames")
        schedule = json_format.ParseDict(fields, pb.Schedule())
        for frame in frames:
            schedule.frames.add(**frame)
        return schedule
    return json_format.Parse(text, pb.Schedule())


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(values := dict(pairs)) < len(pairs):
        raise ValueError("a key is repeated")
    return values

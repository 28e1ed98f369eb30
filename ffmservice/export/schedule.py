"""Programs to and from the schedule message."""

import contextlib
import hashlib
import json
import math
import operator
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
    times_s = (frames + 0.5) * acquisition.frame_interval_s
    columns = times_s, angles_deg, offsets_mm, program.current_ma, program.pulse_ms
    rows = zip(np.transpose(columns).tolist(), program.controls_mm.tolist(), strict=True)
    for (time_s, angle_deg, offset_mm, current_ma, pulse_ms), controls_mm in rows:
        schedule.frames.add(
            time_s=round(time_s, 6),
            source_angle_deg=round(angle_deg, 6),
            couch_offset_mm=offset_mm,
            tube_voltage_kv=protocol.kvp,
            tube_current_ma=current_ma,
            pulse_ms=pulse_ms,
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
    fields, frames = _as_json(schedule, defaults=False)
    fields.pop("digest", None)
    # One key after another, as `json` sorts them.
    texts = {
        name: json.dumps(value, sort_keys=True, separators=(",", ":"))
        for name, value in fields.items()
    }
    texts |= {"frames": f"[{','.join(frames)}]"} if frames else {}
    text = ",".join(f'"{name}":{texts[name]}' for name in sorted(texts))
    return hashlib.sha256(f"{{{text}}}".encode()).hexdigest()


def write_schedule(schedule: pb.Schedule, path: Path) -> None:
    """Write protobuf JSON, one frame to a line."""
    fields, frames = _as_json(schedule, defaults=True)
    head = json.dumps(fields, indent=1, sort_keys=True).removesuffix("\n}")
    lines = ",\n  ".join(frames)
    path.write_text(f'{head},\n "frames": [\n  {lines}\n ]\n}}\n', encoding="utf-8")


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


class _Numbers(dict[float, str]):
    """Each number as `json` writes it. Controls move in steps, so the same ones keep coming."""

    def __missing__(self, number: float) -> str:
        text = repr(number) if math.isfinite(number) else f'"{json.dumps(number)}"'
        if number:  # 0 and −0 would share a key
            self[number] = text
        return text


def _as_json(schedule: pb.Schedule, defaults: bool) -> tuple[dict[str, Any], list[str]]:
    """`MessageToDict` without the frames, and each frame's text, which is many times quicker."""
    head = pb.Schedule()
    head.CopyFrom(schedule)
    head.ClearField("frames")
    fields: dict[str, Any] = json_format.MessageToDict(
        head, preserving_proto_field_name=True, always_print_fields_with_no_presence=defaults
    )
    fields.pop("frames", None)
    frames, columns, text_of = list(schedule.frames), [], _Numbers().__getitem__
    for name, field in sorted(pb.Frame.DESCRIPTOR.fields_by_name.items()):
        values = map(operator.attrgetter(name), frames)
        if field.is_repeated:
            texts = [f"[{','.join(map(text_of, each[:]))}]" for each in values]
        else:
            texts = list(map(text_of, values))
        unset = () if defaults else ("0.0", "[]")
        columns.append(["" if text in unset else f'"{name}":{text}' for text in texts])
    return fields, [f"{{{','.join(filter(None, row))}}}" for row in zip(*columns, strict=True)]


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

"""A delivery record as a file: its message in protobuf JSON."""

from pathlib import Path

from google.protobuf import json_format

from ffmservice.core.errors import FfmError, InputError
from ffmservice.core.text import read_text
from ffmservice.delivery.record import add_frames, copy_for, read_back_program
from ffmservice.devices.program import Program
from ffmservice.export.schedule import to_program
from ffmservice.v1.delivery_pb2 import DeliveryRecord
from ffmservice.v1.schedule_pb2 import Schedule


def write_record(record: DeliveryRecord, path: Path) -> None:
    text = json_format.MessageToJson(record, preserving_proto_field_name=True, indent=1)
    path.write_text(text + "\n", encoding="utf-8")


def read_delivered(path: Path, schedule: Schedule) -> Program:
    """The program that the record at `path`, a delivery of `schedule`, says was played."""
    try:
        parsed = json_format.Parse(read_text(path), DeliveryRecord(), ignore_unknown_fields=True)
        record = copy_for(parsed, schedule)
        add_frames(DeliveryRecord(), record.frames, schedule)
    except (json_format.ParseError, FfmError) as error:
        raise InputError(
            "RECORD_INVALID", f"{path.name} is no delivery record of this schedule: {error}"
        ) from error
    if not record.frames:
        raise InputError(
            "RECORD_INVALID", f"{path.name} holds no frames. Save the record with its read-back."
        )
    return read_back_program(to_program(schedule), record.frames)

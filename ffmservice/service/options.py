"""Plan options to and from their message, whose fields have the same names."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from google.protobuf import json_format

from ffmservice.core.errors import InputError
from ffmservice.geometry.couch import CouchPose
from ffmservice.v1 import options_pb2 as pb
from ffmservice.v1 import schedule_pb2

if TYPE_CHECKING:
    from ffmservice.planning.options import PlanOptions

_ENUM_FIELDS = [field.name for field in pb.PlanOptions.DESCRIPTOR.fields if field.enum_type]


def to_message(options: "PlanOptions") -> pb.PlanOptions:
    values = options.model_dump(mode="json", exclude_defaults=True, exclude={"scanner"})
    values["scanner_settings"] = options.scanner.model_dump(mode="json")
    # In full, for a default that is left out may be another in the server's release.
    values["modes"] = [mode.model_dump(mode="json") for mode in options.modes]
    if options.shipped:
        values["shipped"] = options.shipped.model_dump(mode="json")
    values["roi"] = [{"name": name, "weight": weight} for name, weight in options.roi.items()]
    for name in _ENUM_FIELDS:
        if name in values:
            values[name] = f"{name}_{values[name]}".replace("-", "_").upper()
    try:
        return json_format.ParseDict(values, pb.PlanOptions())
    except json_format.ParseError as error:
        raise InputError("SETTINGS_INVALID", f"The options cannot be sent: {error}") from error


def from_message(message: pb.PlanOptions) -> "PlanOptions":
    """Checked options. A scanner's name is only ever a preset's, never a path."""
    from ffmservice.planning.options import PlanOptions

    values = to_values(message)
    for name in _ENUM_FIELDS:
        if name in values:
            word = str(values[name]).removeprefix(f"{name.upper()}_")
            values[name] = word.replace("_", "-").lower()
    if scanner := message.WhichOneof("scanner"):
        values["scanner"] = values.pop(scanner)
    values["roi"] = {roi.name: roi.weight if roi.HasField("weight") else 1 for roi in message.roi}
    if len(values["roi"]) < len(message.roi):
        raise InputError("SETTINGS_INVALID", "options: roi names a region twice.")
    return PlanOptions.parse(values, "options")


def couch_from_message(message: schedule_pb2.CouchPose) -> CouchPose:
    return CouchPose.parse(to_values(message), "couch")


def to_values(message: Any) -> dict[str, Any]:
    """The fields that are set. Protobuf's maps have no order, so sorting keeps plans repeatable."""
    try:
        return _sorted(json_format.MessageToDict(message, preserving_proto_field_name=True))
    except (ValueError, json_format.Error) as error:
        raise InputError("SETTINGS_INVALID", f"The request has a bad value: {error}") from error


def _sorted(value: Any) -> Any:
    if isinstance(value, list):
        return [_sorted(member) for member in value]
    if isinstance(value, Mapping):
        return {key: _sorted(value[key]) for key in sorted(value)}
    return value

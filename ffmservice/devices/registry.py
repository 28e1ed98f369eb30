"""Finding devices by name, through the `ffmservice.devices` entry points."""

from collections.abc import Mapping
from importlib.metadata import entry_points
from typing import Any

from ffmservice.core.errors import unknown_choice
from ffmservice.devices.base import Device
from ffmservice.geometry.scanner import Scanner

ENTRY_POINT_GROUP = "ffmservice.devices"


def create_device(
    name: str, scanner: Scanner, settings: Mapping[str, Any] | None = None
) -> Device[Any]:
    """Mount the device called `name` on `scanner`."""
    points = entry_points(group=ENTRY_POINT_GROUP)
    if name not in points.names:
        raise unknown_choice("device", name, sorted(points.names))
    device_type = points[name].load()
    return device_type(device_type.settings_type.parse(settings or {}, f"{name} settings"), scanner)

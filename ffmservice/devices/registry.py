"""Finding devices by name, through the `ffmservice.devices` entry points."""

import contextlib
import functools
import sys
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from importlib.metadata import EntryPoint, entry_points
from typing import Any

from ffmservice.core.errors import FfmError, InputError, unknown_choice
from ffmservice.devices.base import Device, DeviceSettings
from ffmservice.devices.motion import Axis
from ffmservice.geometry.scanner import Scanner

ENTRY_POINT_GROUP = "ffmservice.devices"


@dataclass(frozen=True)
class Capability:
    """What a driver offers. One that cannot be used has an `error` that says why."""

    name: str
    provider: str
    """The package that registers it, and that package's version."""
    summary: str = ""
    deliverable: bool = False
    settings: dict[str, Any] = field(default_factory=dict)
    settings_digest: str = ""
    """What a controller for this hardware reports as its device_digest."""
    axes: tuple[Axis, ...] = ()
    level_range: tuple[float, float] = (0.0, 0.0)
    error: str = ""


def device_names() -> list[str]:
    """Every registered name. No driver is loaded."""
    return sorted(_entry_points())


def device_settings(name: str, values: Mapping[str, Any] | None = None) -> DeviceSettings:
    """The checked settings of the device called `name`, with defaults filled in."""
    point = _entry_point(name)
    with _blaming(point):
        return _load(point).settings_type.parse(values or {}, f"{point.name} settings")


def create_device(
    name: str, scanner: Scanner, settings: Mapping[str, Any] | None = None
) -> Device[Any]:
    """Mount an installed device on a scanner.

    Args:
        name: One that `ffm devices` lists.
        scanner: The scanner.
        settings: The keys of the device's settings file; by default none.

    Returns:
        The device's model.

    Raises:
        InputError: There is no such device (UNKNOWN_DEVICE), its plugin fails (DEVICE_UNAVAILABLE),
            or a setting is wrong.
    """
    point = _entry_point(name)
    with _blaming(point):
        device_type = _load(point)
        checked = device_type.settings_type.parse(settings or {}, f"{point.name} settings")
        device = device_type(checked, scanner)
        names = [axis.name for axis in device.axes]
        if len(set(names)) < len(names):
            raise ValueError("two of its axes have the same name")
        if checked.calibration:
            checked.calibration.check_covers(device.level_range, scanner.protocol.kvp)
        return device


def capability(
    name: str, scanner: Scanner, settings: Mapping[str, Any] | None = None
) -> Capability:
    """What one device can do on `scanner`, with its default settings unless others are given."""
    device = create_device(name, scanner, settings)
    return Capability(
        name=device.name,
        provider=_provider(_entry_point(name)),
        summary=device.summary,
        deliverable=device.deliverable,
        settings=device.settings.model_dump(mode="json"),
        settings_digest=device.settings.digest(),
        axes=tuple(device.axes),
        level_range=device.level_range,
    )


def list_devices(scanner: Scanner) -> list[Capability]:
    """Every driver on `scanner`, by name, the broken ones too."""
    listed = []
    for name, point in sorted(_entry_points().items()):
        try:
            listed.append(capability(name, scanner))
        except Exception as error:  # a broken plugin disables only itself
            listed.append(Capability(name, _provider(point), error=str(error) or repr(error)))
    return listed


def _entry_points() -> dict[str, EntryPoint]:
    return _scan_packages(tuple(sys.path))


@functools.lru_cache(maxsize=1)
def _scan_packages(search_path: tuple[str, ...]) -> dict[str, EntryPoint]:
    """It reads every installed package's metadata, so it is done once for each search path."""
    # Ours come last, so that no plugin can take over the name of a baseline.
    points = sorted(
        entry_points(group=ENTRY_POINT_GROUP),
        key=lambda point: point.value.startswith("ffmservice.devices."),
    )
    return {point.name: point for point in points}


def _entry_point(name: str) -> EntryPoint:
    points = _entry_points()
    point = points.get(name) or points.get(name.strip().casefold())
    if point is None:
        raise unknown_choice("device", name, sorted(points))
    return point


@contextlib.contextmanager
def _blaming(point: EntryPoint) -> Iterator[None]:
    try:
        yield
    except FfmError:
        raise
    except (Exception, SystemExit) as error:  # a broken plugin disables only itself
        raise InputError(
            "DEVICE_UNAVAILABLE",
            f"The driver {point.name!r} of {_provider(point)} is broken: {type(error).__name__}: "
            f"{str(error)[:300]}. Repair or reinstall that package, or choose another device.",
            name=point.name,
        ) from error


def _load(point: EntryPoint) -> type[Device[Any]]:
    loaded = point.load()
    if not (isinstance(loaded, type) and issubclass(loaded, Device)):
        raise TypeError(f"{point.value} is not a subclass of Device")
    if not issubclass(loaded.settings_type, DeviceSettings):
        raise TypeError("its settings_type is not a subclass of DeviceSettings")
    if loaded.name != point.name:
        raise ValueError(f"its class is named {loaded.name!r}, not as its entry point")
    return loaded


def _provider(point: EntryPoint) -> str:
    return f"{point.dist.name} {point.dist.version}" if point.dist else point.module

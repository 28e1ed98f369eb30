"""One case on several devices."""

from collections.abc import Mapping, Sequence
from typing import Any

from ffmservice.core.progress import Progress, part, silent
from ffmservice.devices.registry import create_device
from ffmservice.geometry.case import Case
from ffmservice.planning.model.scan_model import ScanModel
from ffmservice.planning.options import PlanOptions
from ffmservice.planning.planner import build_model, plan_model


def compare(
    case: Case,
    options: PlanOptions,
    devices: Sequence[tuple[str, Mapping[str, Any]]],
    progress: Progress = silent,
) -> list[dict[str, Any]]:
    """Plan one case for several devices, with one simulation of the dose.

    Args:
        case: The patient, from `read_case`.
        options: As for `plan`; their own device is not used.
        devices: Each device's name and settings.
        progress: As for `plan`.

    Returns:
        Each plan's summary, in the order of `devices`.

    Raises:
        InputError: As `plan` does, for any of the devices.
    """
    for name, settings in devices:
        create_device(name, options.scanner, settings)  # fail early
    first, summaries = build_model(case, options, part(progress, 0, 0.2)), []
    for index, (name, settings) in enumerate(devices):
        wanted = options.changed(device=name, device_settings=settings)
        done = 0.2 + 0.8 * index / len(devices)
        report = part(progress, done, done + 0.8 / len(devices))
        summaries.append(
            plan_model(ScanModel(first.transport, first.acquisition, wanted), report).summary
        )
    return summaries

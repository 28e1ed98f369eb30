"""One case on several devices."""

from collections.abc import Mapping, Sequence
from typing import Any

from ffmservice.core.progress import Progress, part, silent
from ffmservice.devices.registry import create_device
from ffmservice.geometry.case import Case
from ffmservice.planning.options import PlanOptions
from ffmservice.planning.planner import plan_scene, set_scene
from ffmservice.planning.scene.scene import Scene


def compare(
    case: Case,
    options: PlanOptions,
    devices: Sequence[tuple[str, Mapping[str, Any]]],
    progress: Progress = silent,
) -> list[dict[str, Any]]:
    """The summary for each device's name and settings. All share one simulation of the dose."""
    for name, settings in devices:
        create_device(name, options.scanner, settings)  # fail early
    first, summaries = set_scene(case, options, part(progress, 0, 0.2)), []
    for index, (name, settings) in enumerate(devices):
        wanted = options.changed(device=name, device_settings=settings)
        done = 0.2 + 0.8 * index / len(devices)
        report = part(progress, done, done + 0.8 / len(devices))
        summaries.append(
            plan_scene(Scene(first.physics, first.acquisition, wanted), report).summary
        )
    return summaries

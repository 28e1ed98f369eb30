"""Checks that a driver's model keeps the promises that the planner relies on."""

import json
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from ffmservice.core.arrays import Array
from ffmservice.devices.base import Beam, Device
from ffmservice.devices.motion import round_to_steps
from ffmservice.devices.program import Program
from ffmservice.devices.target import Target
from ffmservice.geometry.acquisition import Acquisition


@dataclass(frozen=True)
class Finding:
    """The result of one check."""

    rule: str
    verdict: Literal["pass", "fail", "untested"]
    detail: str = ""


class UntestedError(Exception):
    """Raised by a check that had no chance to see what it looks for."""


def finding(check: Callable[..., None], *arguments: object) -> Finding:
    """Run a check, whose docstring states its rule."""
    rule = check.__doc__ or check.__name__
    try:
        check(*arguments)
    except UntestedError as error:
        return Finding(rule, "untested", str(error))
    except AssertionError as error:
        return Finding(rule, "fail", str(error))
    except Exception as error:
        return Finding(rule, "fail", f"{type(error).__name__}: {error}")
    return Finding(rule, "pass")


def require(holds: object, otherwise: str) -> None:
    """An assert that `python -O` keeps."""
    if not holds:
        raise AssertionError(otherwise)


def check_model(device: Device[Any]) -> list[Finding]:
    """Check every rule for a device's model.

    Args:
        device: The model, on the scanner that it is to be tried on.

    Returns:
        A finding for each rule, whose `verdict` is pass, fail or untested.
    """
    checks = _settings, _levels, _independence, _cells, _transmission, _jacobian, _starts, _motion
    return [finding(check, device) for check in checks]


def sweep(device: Device[Any]) -> Program:
    """A scan at the least exposure, in which each control swings as far as its limits allow."""
    scanner, half_mm = device.scanner, device.scanner.beam_length_mm / 2
    acquisition = Acquisition(scanner, (0.0, 0.0, 0.0), "HFS", (-half_mm, half_mm))
    frames, (low, high) = acquisition.frame_count, _ends_mm(device)
    phases = 4 * np.pi * np.arange(frames)[:, None] / frames + np.arange(len(low))
    path_mm = low + (high - low) * (1 + np.sin(phases)) / 2
    return Program(
        acquisition,
        device,
        round_to_steps(path_mm, device.axes, scanner.protocol),
        np.full(frames, scanner.tube.min_current_ma),
        np.full(frames, scanner.tube.min_pulse_ms),
    )


def _ends_mm(device: Device[Any]) -> tuple[Array, Array]:
    return np.array([a.min_mm for a in device.axes]), np.array([a.max_mm for a in device.axes])


def _controls_mm(device: Device[Any], count: int, corners: bool = False) -> Array:
    low, high = _ends_mm(device)
    shares = np.random.default_rng(0).uniform(0.01, 0.99, (count, len(low)))
    if corners:
        shares = np.vstack([shares, shares.round(), 0 * shares[:1], 0 * shares[:1] + 1])
    return low + shares * (high - low)


def _beam(device: Device[Any], rows: int, columns: int, top: float = 1.0) -> Beam:
    scanner = device.scanner
    half = scanner.beam_length_mm / scanner.source_axis_mm / 2
    cone_edges = np.linspace(-half, top * half, rows + 1)
    return Beam(np.linspace(*scanner.fan_range_rad, columns + 1), cone_edges)


def _settings(device: Device[Any]) -> None:
    """Settings survive the trip through a schedule"""
    # A schedule holds every number as a double.
    values = json.loads(json.dumps(device.settings.model_dump(mode="json")), parse_int=float)
    again = device.settings_type.parse(values)
    require(again.digest() == device.settings.digest(), "their digest changes on the way")


def _levels(device: Device[Any]) -> None:
    """Levels have the beam's shape and stay inside level_range"""
    low, high = device.level_range
    controls_mm = _controls_mm(device, 16, corners=True)
    for rows, columns, top in ((1, 1, 1), (1, 257, 1), (7, 40, 1), (3, 19, -0.6)):
        levels = device.levels(controls_mm, _beam(device, rows, columns, top))
        shapes = [(len(controls_mm), height, columns) for height in (rows, 1)]
        require(levels.shape in shapes, f"the shape is {levels.shape}, not {shapes[0]}")
        slack = 1e-6 * max(high - low, 1)
        require(
            low - slack <= levels.min() and levels.max() <= high + slack,
            f"levels run from {levels.min():g} to {levels.max():g}, past {low:g} to {high:g}",
        )


def _independence(device: Device[Any]) -> None:
    """A view's levels depend on its own controls alone"""
    controls_mm, beam = _controls_mm(device, 5), _beam(device, 3, 24)
    given = controls_mm.copy()
    together = device.levels(given, beam).copy()
    require(np.array_equal(given, controls_mm), "levels changes its argument")
    alone = [device.levels(view[None], beam)[0].copy() for view in controls_mm[::-1]][::-1]
    require(np.allclose(together, alone), "views give other levels one by one than together")


def _cells(device: Device[Any]) -> None:
    """A cell's level lies between those of its parts"""
    controls_mm, (low, high) = _controls_mm(device, 8), device.level_range
    coarse = device.levels(controls_mm, _beam(device, 2, 12))
    fine = np.broadcast_to(device.levels(controls_mm, _beam(device, 6, 108)), (8, 6, 108))
    parts, slack = fine.reshape(8, 2, 3, 12, 9), 0.01 * (high - low) + 1e-9
    inside = (coarse >= parts.min(axis=(2, 4)) - slack) & (coarse <= parts.max(axis=(2, 4)) + slack)
    require(inside.all(), "levels depend on how the beam is cut; use the cells' edges")


def _transmission(device: Device[Any]) -> None:
    """Transmission is a share, and falls as the level rises"""
    levels = np.linspace(*device.level_range, 33)
    energies_kev = np.linspace(8, device.scanner.tube.max_kvp, 20)
    shares = device.transmission(levels, energies_kev)
    require(shares.shape == (33, 20), f"the shape is {shares.shape}, not (levels, energies)")
    require(np.all((shares >= 0) & (shares <= 1 + 1e-9)), "a value is not between 0 and 1")
    require(np.all(np.diff(shares, axis=0) <= 1e-12), "a higher level transmits more")
    require(shares[-1].any(), "the highest level passes nothing; give it its real leakage")


def _jacobian(device: Device[Any]) -> None:
    """The Jacobian agrees with differences of the levels"""
    if not device.axes:
        return
    controls_mm, beam = _controls_mm(device, 6), _beam(device, 3, 32)
    slopes, expected = (
        device.jacobian(controls_mm, beam),
        Device.jacobian(device, controls_mm, beam),
    )
    require(
        slopes.shape[1:] == expected.shape[1:] and len(slopes) in (1, 6),
        f"the shape is {slopes.shape}, not {expected.shape}",
    )
    errors, sizes = (np.abs(part).sum(axis=(0, 1, 2)) for part in (slopes - expected, expected))
    for axis, error, size in zip(device.axes, errors, sizes, strict=True):
        require(error <= 0.02 * size + 1e-9, f"the slopes for {axis.name} are wrong")
    require(sizes.any(), "no control changes any level")


def _starts(device: Device[Any]) -> None:
    """Starts lie inside each control's range"""
    views, (low, high) = 24, _ends_mm(device)
    across = np.linspace(-1, 1, 32) - 0.3 * np.sin(np.linspace(0, 6, views))[:, None, None]
    noise = np.repeat(0.01 * np.exp(-8 * across**2), 2, axis=1)
    moves_mm = (high - low) / 8
    target = Target(noise, np.ones_like(noise), np.zeros_like(noise), moves_mm, moves_mm)
    starts = device.starts(target, _beam(device, 2, 32))
    require(len(starts), "there is none")
    for start in starts:
        require(start.shape == (views, len(low)), f"the shape is {start.shape}, not (views, axes)")
        require(np.all((start >= low - 1e-9) & (start <= high + 1e-9)), "one lies outside")


def _motion(device: Device[Any]) -> None:
    """A sweep of every control can be scheduled within the limits"""
    violations = sweep(device).violations()
    require(not violations, " ".join(violations[:2]))

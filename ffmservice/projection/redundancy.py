"""Rays that measure the same line, and the fixed weights that a stock FDK gives them."""

import numpy as np

from ffmservice.core.arrays import Array
from ffmservice.core.errors import InputError
from ffmservice.geometry.scanner import HALF_FAN_ASYMMETRY
from ffmservice.geometry.views import ScanGeometry


def view_steps_rad(geometry: ScanGeometry) -> Array:
    """[views]: the angle that each view stands for."""
    return np.abs(np.gradient(np.radians(geometry.angle_deg)))


def is_full_turn(geometry: ScanGeometry) -> bool:
    """Judged from the real angles, allowing for one missing step."""
    steps = view_steps_rad(geometry)
    return bool(steps.sum() + 1.01 * steps.mean() >= 2 * np.pi)


def opposite_angle_rad(geometry: ScanGeometry) -> Array:
    """[views, columns]: the ray at (β, γ) runs back along the one at (this angle, −γ)."""
    return np.radians(geometry.angle_deg)[:, None] + np.pi - 2 * geometry.fan_angle_rad()


def stock_weights(geometry: ScanGeometry) -> Array:
    """[views, columns], summing to 1 over the rays on a line: ½, half-fan or Parker weights.

    A helix gets those of one turn.
    """
    fan = geometry.fan_angle_rad()
    low, high = geometry.fan_angle_rad(geometry.u_edges_mm[[0, -1]])
    half_fan = abs(low + high) > HALF_FAN_ASYMMETRY * (high - low)
    if is_full_turn(geometry):
        overlap = min(-low, high)
        ramp = np.sin(np.pi / 2 * np.clip(np.sign(low + high) * fan / overlap, -1, 1))
        return np.tile((1 + half_fan * ramp) / 2, (geometry.shape[0], 1))
    if half_fan:
        raise InputError(
            "ARC_TOO_SHORT", "A half-fan scan needs a full turn to cover its field of view."
        )
    return _parker_weights(geometry)


def _parker_weights(geometry: ScanGeometry) -> Array:
    angle, steps = np.radians(geometry.angle_deg), view_steps_rad(geometry)
    # Parker's formula has the angle rising and the opposite ray at β + π + 2γ.
    fan = -np.sign(angle[-1] - angle[0]) * geometry.fan_angle_rad()
    turned = np.abs(angle - angle[0])[:, None] + steps[0] / 2
    arc = float(turned[-1, 0] + steps[-1] / 2)
    spare = (arc - np.pi) / 2
    if spare < np.abs(fan).max():
        raise InputError(
            "ARC_TOO_SHORT",
            f"The arc of {np.degrees(arc):.1f}° is under 180° plus the fan angle, "
            f"{180 + 2 * np.degrees(np.abs(fan).max()):.1f}°.",
        )
    rise = np.sin(np.pi / 2 * np.minimum(turned / (2 * (spare - fan) + 1e-12), 1))
    fall = np.sin(np.pi / 2 * np.minimum((arc - turned) / (2 * (spare + fan) + 1e-12), 1))
    return (rise * fall) ** 2

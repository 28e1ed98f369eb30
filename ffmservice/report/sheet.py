"""A scan's console settings, as the operator reads and enters them."""

from collections.abc import Mapping
from typing import Any

from ffmservice.report.wording import plain

_DIRECTIONS = {"CW": "clockwise", "CCW": "counter-clockwise"}


def console_rows(console: Mapping[str, Any]) -> dict[str, str]:
    """From the summary's `console`. What the machine does not have is left out."""

    def span(key: str, unit: str) -> str:
        low, high = (plain(round(value, 2)) for value in console[key])
        return f"{low} {unit}" if low == high else f"{low} to {high} {unit}, by the schedule"

    part = "source" if console["gantry_start_deg"] is None else "gantry"
    start, stop = (plain(round(console[f"{part}_{end}_deg"], 1) % 360) for end in ("start", "stop"))
    direction = _DIRECTIONS[console["direction"]]
    ahead_deg = console["source_stop_deg"] - console["source_start_deg"]
    arc_deg = round(ahead_deg if console["direction"] == "CW" else -ahead_deg, 1) % 360 or 360
    blades = console["blades_mm"] and "Y1 {:+.1f} cm, Y2 {:+.1f} cm".format(
        *(mm / 10 for mm in console["blades_mm"])
    ).replace("-", "−")
    rows = {
        "Mode": console["mode"],
        "Fan": console["fan"],
        "Bowtie": console["bowtie"],
        "Foil": console["foil"],
        f"{part.capitalize()} start": f"{start}°",
        f"{part.capitalize()} stop": f"{stop}°, after {plain(arc_deg)}° {direction}",
        "Voltage": f"{plain(console['voltage_kv'])} kV",
        "Current": span("current_ma", "mA"),
        "Pulse": span("pulse_ms", "ms"),
        "Frames": f"{console['frames']} at {plain(console['frame_rate_hz'])} per second",
        "Cassette": console["cassette"],
        "Blades": blades,
    }
    return {name: value for name, value in rows.items() if value}

"""A scan in the terms of the machine's console."""

import math
from typing import Any

from ffmservice.devices.program import Program


def console_settings(program: Program) -> dict[str, Any]:
    """Names are the machine's own, and None where it has none. A modulated value is a range."""
    acquisition, scanner = program.acquisition, program.acquisition.scanner
    protocol, machine = scanner.protocol, scanner.machine
    fan_name, fan = scanner.fan or (None, None)
    start_deg, (low_mm, high_mm) = protocol.start_angle_deg % 360, acquisition.field_mm
    gantry_deg = machine.gantry_deg(start_deg, protocol.arc_deg) if machine else (None, None)
    fitting = (
        [(mm, name) for name, mm in fan.cassettes_mm.items() if mm >= high_mm - low_mm - 0.02]
        if fan
        else []
    )

    def name_of(choices: dict[str, Any], value: Any) -> str | None:
        return next((name for name, each in sorted(choices.items()) if each == value), None)

    with_bowtie = program.device.name in ("none", "bowtie")
    return {
        "machine": machine.label if machine else None,
        "mode": scanner.name,
        "fan": fan_name or ("Half" if scanner.detector.half_fan else "Full"),
        "panel_offset_mm": scanner.detector.offset_mm,
        "bowtie": name_of(fan.bowties, scanner.bowtie) if fan and with_bowtie else None,
        "foil": name_of(machine.foils, scanner.tube.filters_mm) if machine else None,
        "gantry_start_deg": gantry_deg[0],
        "gantry_stop_deg": gantry_deg[1],
        "source_start_deg": start_deg,
        "source_stop_deg": (start_deg + protocol.arc_deg) % 360,
        "direction": "CW" if protocol.arc_deg > 0 else "CCW",
        "frames": acquisition.frame_count,
        "frame_rate_hz": protocol.frame_rate_hz,
        "voltage_kv": protocol.kvp,
        "current_ma": [float(program.current_ma.min()), float(program.current_ma.max())],
        "pulse_ms": [float(program.pulse_ms.min()), float(program.pulse_ms.max())],
        "cassette": min(fitting)[1] if fitting else None,
        # Along IEC Y, which points at the gantry; outwards to the console's whole mm.
        "blades_mm": None if fitting else [math.floor(low_mm + 1e-3), math.ceil(high_mm - 1e-3)],
    }

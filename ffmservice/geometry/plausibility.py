"""The ranges in which a real scanner's values lie. Outside them, a unit is probably wrong.

They are checked where a file is read and where a plan starts, so that stored plans always open.
"""

from typing import TYPE_CHECKING

from ffmservice.core.errors import InputError

if TYPE_CHECKING:
    from ffmservice.geometry.scanner import Scanner

KVP_RANGE = 20.0, 300.0


def check_plausible(scanner: "Scanner") -> None:
    """Raise `SETTINGS_INVALID`, naming the first key that no real scanner has."""
    detector, tube, protocol = scanner.detector, scanner.tube, scanner.protocol
    width_mm, length_mm = (
        detector.columns * detector.column_pitch_mm,
        detector.rows * detector.row_pitch_mm,
    )
    ranges = [
        ("source_axis_mm", scanner.source_axis_mm, 150, 5000),
        ("source_detector_mm", scanner.source_detector_mm, 200, 8000),
        ("detector.columns × column_pitch_mm", width_mm, 50, 2500),
        ("detector.rows × row_pitch_mm", length_mm, 0.1, 1500),
        ("detector.scintillator_mm", detector.scintillator_mm, 0.02, 100),
        ("detector.electronic_noise_kev", detector.electronic_noise_kev, 0, 20_000),
        ("detector.floor_photons_per_mm2", detector.floor_photons_per_mm2, 0, 1e7),
        ("tube.focal_spot_mm", tube.focal_spot_mm, 0.001, 10),
        ("tube.max_current_ma", tube.max_current_ma, 0.5, 10_000),
        ("tube.current_step_ma", tube.current_step_ma, 1e-6, tube.max_current_ma),
        ("tube.output_scale", tube.output_scale, 0.1, 10),
        *((f"tube.filters_mm.{name}", mm, 0, 100) for name, mm in tube.filters_mm.items()),
        ("bowtie.thickness_mm", max(scanner.bowtie.thickness_mm), 0, 300),
        ("bowtie.fan_angle_deg", max(map(abs, scanner.bowtie.fan_angle_deg)), 0, 90),
        ("protocol.kvp", protocol.kvp, *KVP_RANGE),
        ("protocol.pulse_ms", protocol.pulse_ms, 0.05, 5000),
        ("protocol.frame_rate_hz", protocol.frame_rate_hz, 0.01, 20_000),
        ("protocol.start_angle_deg", protocol.start_angle_deg, -3600, 3600),
        ("protocol.current_ma", protocol.current_ma, 0, scanner.highest_current_ma),
    ]
    for key, value, low, high in ranges:
        if not low <= value <= high:
            raise InputError(
                "SETTINGS_INVALID",
                f"The scanner {scanner.name!r} has {key} = {value:g}, outside {low:g} to "
                f"{high:g}. Check that value and its unit.",
            )

"""A scanner and its protocol, as a settings file describes them."""

import tomllib
from pathlib import Path
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, NonNegativeFloat, PositiveFloat, model_validator

from ffmservice.core.errors import unknown_choice
from ffmservice.core.settings import Settings
from ffmservice.core.text import read_text
from ffmservice.geometry.machine import Bowtie, FanMode, Machine
from ffmservice.geometry.plausibility import check_plausible

_PRESETS = Path(__file__).parent / "scanners"
_MACHINES = Path(__file__).parent / "machines"
HALF_FAN_ASYMMETRY = 0.1
"""An offset of more than this share of the panel's half-width makes a scan half-fan."""
LOWEST_TUBE_KEV = 8.0
"""A tube's photons below this are left out: they do not get through its filters."""
_MOST_STRAY_SHARE = 0.05
_SAME_OFFSET_MM = 15.0
"""A panel's calibration moves it by less than this."""


class Detector(Settings):
    """The panel. Lengths are at the detector."""

    curved: bool = False
    columns: Annotated[int, Field(ge=8, le=8192)]
    rows: Annotated[int, Field(ge=1, le=8192)]
    column_pitch_mm: PositiveFloat
    row_pitch_mm: PositiveFloat
    offset_mm: float = 0.0
    scintillator: str = "Cesium Iodide"
    scintillator_mm: PositiveFloat = 0.6
    electronic_noise_kev: NonNegativeFloat = 0.0
    """Standard deviation per pixel and frame, as absorbed energy."""
    grid_scatter_transmission: Annotated[float, Field(ge=0, le=1)] = 1.0
    """The share of scatter that the anti-scatter grid passes, relative to primary photons."""
    floor_photons_per_mm2: NonNegativeFloat
    """The fewest photons that may reach the detector in one frame."""

    @property
    def u_range_mm(self) -> tuple[float, float]:
        half_width = self.columns * self.column_pitch_mm / 2
        return self.offset_mm - half_width, self.offset_mm + half_width

    @property
    def half_fan(self) -> bool:
        """Whether the offset widens the field of view, and is not just a calibration."""
        return abs(self.offset_mm) > HALF_FAN_ASYMMETRY * self.columns * self.column_pitch_mm / 2


class Tube(Settings):
    """The X-ray tube and its generator."""

    anode_angle_deg: Annotated[float, Field(ge=1, le=45)]
    filters_mm: dict[str, NonNegativeFloat]
    focal_spot_mm: PositiveFloat = 1.0
    min_kvp: PositiveFloat = 40.0
    max_kvp: PositiveFloat = 150.0
    min_current_ma: PositiveFloat
    max_current_ma: PositiveFloat
    current_step_ma: PositiveFloat = 0.01
    max_slew_ma_per_s: PositiveFloat
    min_pulse_ms: PositiveFloat
    """Once the current is at its lowest, the exposure falls further by shortening the pulse."""
    output_scale: PositiveFloat = 1.0
    """Measured over modelled output, from a calibration to CTDIw."""
    spectrum_kev: tuple[PositiveFloat, ...] = ()
    spectrum_fluence: tuple[NonNegativeFloat, ...] = ()
    """A measured spectrum after the filters, which replaces the model's shape."""


class Protocol(Settings):
    """The scan that the clinic takes today."""

    kvp: PositiveFloat
    current_ma: PositiveFloat
    pulse_ms: PositiveFloat
    frames: Annotated[int, Field(ge=8, le=20000)]
    """Over `arc_deg`; a helix repeats them."""
    frame_rate_hz: PositiveFloat
    start_angle_deg: float
    arc_deg: Annotated[float, Field(ge=-360, le=360)]
    """Negative for a counter-clockwise scan."""
    pitch: Annotated[float, Field(ge=0, le=2)] = 0.0
    """Couch travel per turn over the beam's length at the isocentre; 0 for a circle."""
    tilt_deg: Annotated[float, Field(ge=-45, le=45)] = 0.0
    ctdi_phantom_mm: PositiveFloat = 320.0


class Scanner(Settings):
    """One scanner running one protocol."""

    format_version: Literal[1] = 1
    name: str
    source_axis_mm: PositiveFloat
    source_detector_mm: PositiveFloat
    detector: Detector
    tube: Tube
    bowtie: Bowtie
    protocol: Protocol
    machine: Machine | None = None
    """What else the scanner can do, and cannot. Without it, the tube's limits alone hold."""

    @property
    def magnification(self) -> float:
        """From the isocentre to the detector."""
        return self.source_detector_mm / self.source_axis_mm

    @property
    def fan_range_rad(self) -> tuple[float, float]:
        """The fan angles of the detector's two edges."""
        ratios = np.array(self.detector.u_range_mm) / self.source_detector_mm
        low, high = ratios if self.detector.curved else np.arctan(ratios)
        return float(low), float(high)

    @property
    def field_of_view_mm(self) -> float:
        """The diameter that the scan can reconstruct."""
        return float(2 * self.source_axis_mm * np.sin(np.abs(self.fan_range_rad).max()))

    @property
    def beam_length_mm(self) -> float:
        """The longest field along the rotation axis, at the isocentre."""
        return self.detector.rows * self.detector.row_pitch_mm / self.magnification

    @property
    def highest_current_ma(self) -> float:
        """Within the tube's range and its power, at the protocol's voltage."""
        power_kw = self.machine and self.machine.max_power_kw
        return min(self.tube.max_current_ma, 1000 * (power_kw or np.inf) / self.protocol.kvp)

    @property
    def highest_total_mas(self) -> float:
        """What the anode's heat allows in one scan, at the protocol's voltage."""
        heat_kj = self.machine and self.machine.max_heat_kj
        return float(1000 * (heat_kj or np.inf) / self.protocol.kvp)

    @property
    def fan(self) -> tuple[str, FanMode] | None:
        """The machine's fan mode that has this offset of the panel, and its name."""
        for name, fan in sorted(self.machine.fans.items()) if self.machine else ():
            if abs(fan.panel_offset_mm - self.detector.offset_mm) < _SAME_OFFSET_MM:
                return name, fan
        return None

    @property
    def full_exposure_mas(self) -> float:
        """Of one frame, at the highest current."""
        return self.highest_current_ma * self.protocol.pulse_ms / 1000

    def collimated_mm(self, low_mm: float, high_mm: float) -> tuple[float, float]:
        """The shortest field that the collimator can give from `low_mm` to `high_mm`.

        If none covers those heights, it is the longest.
        """
        half_mm = self.beam_length_mm / 2
        if self.fan and (lengths_mm := sorted(self.fan[1].cassettes_mm.values())):
            wanted_mm = 2 * min(half_mm, max(-low_mm, high_mm)) - 0.01
            length_mm = next((mm for mm in lengths_mm if mm >= wanted_mm), lengths_mm[-1])
            low_mm, high_mm = -length_mm / 2, length_mm / 2
        elif self.machine:
            past_mm = self.machine.blade_overtravel_mm
            low_mm, high_mm = min(low_mm, past_mm), max(high_mm, -past_mm)
        return max(low_mm, -half_mm), min(high_mm, half_mm)

    def steady_exposures(self) -> list[tuple[float, float]]:
        """Each current in mA and pulse in ms that the console offers for a whole scan."""
        own = self.protocol.current_ma, self.protocol.pulse_ms
        if not self.machine:
            return []
        return [own] + [
            (current_ma, pulse_ms)
            for current_ma in self.machine.currents_ma
            for pulse_ms in self.machine.pulses_ms
            if self.tube.min_current_ma <= current_ma <= self.highest_current_ma
            and self.tube.min_pulse_ms <= pulse_ms <= 1000 / self.protocol.frame_rate_hz
        ]

    def digest(self) -> str:
        """Of all but the machine, and the voltage, current and start that a schedule may choose."""
        chosen = dict.fromkeys(("kvp", "current_ma", "start_angle_deg"), 0.0)
        protocol = self.protocol.model_copy(update=chosen)
        return Settings.digest(self.model_copy(update={"protocol": protocol, "machine": None}))

    def with_protocol(self, **changes: float) -> "Scanner":
        """This scanner with the values of its protocol replaced that `changes` names."""
        return self.changed(protocol=self.protocol.changed(**changes))

    @model_validator(mode="after")
    def _check_consistency(self) -> Self:
        tube, protocol = self.tube, self.protocol
        low_mm, high_mm = self.detector.u_range_mm
        short_arc = abs(protocol.arc_deg) < 360 * (1 - 1 / protocol.frames)
        least_arc_deg = 180 + np.degrees(np.ptp(self.fan_range_rad))
        faults = {
            "source_detector_mm must exceed source_axis_mm": self.magnification <= 1,
            "the detector must cover the central ray; reduce offset_mm": low_mm * high_mm >= 0,
            f"kvp must lie between {tube.min_kvp:g} and {tube.max_kvp:g}": not (
                tube.min_kvp <= protocol.kvp <= tube.max_kvp
            ),
            "the protocol's current_ma lies outside the tube's range": not (
                tube.min_current_ma <= protocol.current_ma <= tube.max_current_ma
            ),
            "pulse_ms must lie between min_pulse_ms and the time of one frame": not (
                tube.min_pulse_ms <= protocol.pulse_ms <= 1000 / protocol.frame_rate_hz
            ),
            "spectrum_kev and spectrum_fluence need the same number of values": (
                len(tube.spectrum_kev) != len(tube.spectrum_fluence)
            ),
            f"spectrum_kev must have its photons between {LOWEST_TUBE_KEV:g} keV and kvp": (
                bool(tube.spectrum_kev) and not _spectrum_fits(tube, protocol.kvp)
            ),
            "a half-fan scan needs a full turn; set arc_deg to 360 or centre the detector": (
                short_arc and self.detector.half_fan
            ),
            "a helix needs full turns; set arc_deg to 360": short_arc and protocol.pitch > 0,
            f"arc_deg must be at least 180 plus the fan angle, {least_arc_deg:.1f}": (
                abs(protocol.arc_deg) < least_arc_deg
            ),
        }
        for message, found in faults.items():
            if found:
                raise ValueError(message)
        return self


def _spectrum_fits(tube: Tube, kvp: float) -> bool:
    """Pile-up puts a few counts above the voltage. More means another voltage, or other units."""
    lines = zip(tube.spectrum_kev, tube.spectrum_fluence, strict=False)
    within = sum(fluence for kev, fluence in lines if LOWEST_TUBE_KEV <= kev <= kvp)
    return within > (1 - _MOST_STRAY_SHARE) * sum(tube.spectrum_fluence)


def scanner_names() -> list[str]:
    """The presets that come with the package."""
    return sorted(path.stem for path in _PRESETS.glob("*.toml"))


def scanner_preset(name: str) -> Scanner:
    """A preset by name. This never opens a file that the caller names.

    Args:
        name: One that `ffm scanners` lists, in any letter case.

    Returns:
        The scanner, with its protocol and its machine.

    Raises:
        InputError: There is no such preset (UNKNOWN_SCANNER).
    """
    return Scanner.parse(tomllib.loads(preset_text(name)), name)


def preset_text(name: str) -> str:
    """A preset's file and its machine's, with their comments on what is assumed."""
    wanted = name.strip().casefold()
    if wanted not in scanner_names():
        raise unknown_choice("scanner", name, scanner_names())
    files = _PRESETS / f"{wanted}.toml", _MACHINES / f"{wanted.partition('-')[0]}.toml"
    return "\n".join(read_text(path) for path in files if path.exists())


def load_scanner(name_or_path: str | Path) -> Scanner:
    """A preset by name, or the user's own settings file.

    Args:
        name_or_path: A preset's name, or a file such as `ffm scanners NAME` prints.

    Returns:
        The checked scanner.

    Raises:
        InputError: There is no such preset (UNKNOWN_SCANNER), the file cannot be read
            (FILE_UNREADABLE), or no real scanner has its values (SETTINGS_INVALID).
    """
    path = Path(name_or_path)
    if path.suffix.lower() in (".toml", ".json") or path.is_file():
        check_plausible(scanner := Scanner.read(path))
        return scanner
    return scanner_preset(str(name_or_path))

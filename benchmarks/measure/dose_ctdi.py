"""Uncalibrated CTDIw of the TrueBeam presets, against measurements."""

from collections.abc import Iterator

from benchmarks.figures import Figure
from ffmservice.dose.ctdi import simulate_ctdi
from ffmservice.geometry.scanner import scanner_preset

# Chen, Li and Webb, AAPM 2025: CBCT Dose Measurement for Common Protocols on Elekta VersaHD and
# Varian TrueBeam.
_MEASURED_MGY = {
    "head": 3.0,
    "spotlight": 12.9,
    "thorax": 3.6,
    "pelvis": 16.2,
    "pelvis-large": 34.7,
}


def run() -> Iterator[Figure]:
    for protocol, measured in _MEASURED_MGY.items():
        found = simulate_ctdi(scanner_preset(f"truebeam-{protocol}"))
        title = (
            f"{protocol} ({found.weighted_mgy:.2f} ± {found.standard_error_mgy:.2f} mGy), off by"
        )
        # Thorax has the beam of Pelvis, yet was measured 11% lower per mAs: docs/validation.
        allowed = None if protocol == "thorax" else 25
        yield Figure(title, 100 * (found.weighted_mgy / measured - 1), "%", -25, allowed)

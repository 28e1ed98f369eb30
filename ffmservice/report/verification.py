"""What `ffm verify` measured, as far as the page shows it."""

import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pydantic
from pydantic import Field, NonNegativeFloat, PositiveFloat

from ffmservice.core.arrays import Array
from ffmservice.core.errors import InputError
from ffmservice.core.settings import read_mapping
from ffmservice.geometry.grid import Grid
from ffmservice.planning.options import Reconstruction

_FORMAT_VERSION = 1
_IMAGES = {
    "plan_hu": "plan_axial_hu",
    "conventional_hu": "conventional_axial_hu",
    "truth_hu": "truth_axial_hu",
    "plan_noise_hu": "plan_axial_noise_hu",
    "conventional_noise_hu": "conventional_axial_noise_hu",
    "roi": "roi_axial",
    "weighted": "weighted_axial",
}


class _Part(pydantic.BaseModel):
    model_config = pydantic.ConfigDict(frozen=True, allow_inf_nan=False, defer_build=True)


class MeasuredScan(_Part):
    noise_hu: float
    roi_noise_hu: float
    roi_bias_hu: float
    effective_dose_msv: float | None = None
    predicted_gain: float | None = None
    measured_gain: float | None = None
    interval: tuple[float, float] | None = None


class Conditions(_Part):
    repeats: int
    pixel_mm: float
    reconstruction: Reconstruction
    physics: dict[str, bool] = Field(default_factory=dict)
    setup: dict[str, Any] = Field(default_factory=dict)

    @property
    def setup_errors(self) -> dict[str, Any]:
        return {key: value for key, value in self.setup.items() if value not in (0, [0, 0, 0])}

    def effects(self, simulated: bool) -> list[str]:
        return [key.replace("_", " ") for key, on in self.physics.items() if on == simulated]


class Measured(_Part):
    """verification.json"""

    schedule_digest: str
    predicted_gain: PositiveFloat
    measured_gain: PositiveFloat
    interval: tuple[NonNegativeFloat, PositiveFloat]
    planned_dose_msv: PositiveFloat
    simulated_dose_msv: float
    scans: dict[str, MeasuredScan]
    settings: Conditions
    warnings: list[str]
    measured_dose_ratio_to_shipped: PositiveFloat | None = None
    dose_ratio_interval: tuple[PositiveFloat, PositiveFloat] | None = None
    shipped: MeasuredScan | None = None
    delivered: bool = False
    patient_given: bool = False


@dataclass(frozen=True, eq=False)
class Images:
    """The axial slice of verification.npz; each array is [rows, columns] of `grid`."""

    grid: Grid
    plan_hu: Array
    conventional_hu: Array
    truth_hu: Array
    plan_noise_hu: Array
    conventional_noise_hu: Array
    roi: Array
    weighted: Array


def read_measured(folder: Path) -> Measured | None:
    path = folder / "verification.json"
    if not path.is_file():
        return None
    try:
        values = read_mapping(path)
    except InputError as error:
        raise _damaged(path) from error
    if values.get("format_version", _FORMAT_VERSION) != _FORMAT_VERSION:
        raise InputError(
            "FORMAT_VERSION_UNKNOWN",
            f"{path} has format {values['format_version']}; this release reads "
            f"{_FORMAT_VERSION}. Upgrade ffmservice.",
        )
    try:
        return Measured.model_validate(values)
    except pydantic.ValidationError as error:
        raise _damaged(path) from error


def read_images(folder: Path) -> Images | None:
    path = folder / "verification.npz"
    if not path.is_file():
        return None
    try:
        with np.load(path) as stored:
            arrays = {name: stored[key].astype(float) for name, key in _IMAGES.items()}
            ((rows, columns),) = {each.shape for each in arrays.values()}
            return Images(Grid((1, rows, columns), stored["axial_affine"].reshape(4, 4)), **arrays)
    except (OSError, EOFError, ValueError, KeyError, TypeError, zipfile.BadZipFile) as error:
        raise _damaged(path) from error


def _damaged(path: Path) -> InputError:
    return InputError(
        "VERIFICATION_DAMAGED",
        f"{path} is damaged. Run `ffm verify --overwrite` on the plan again, or remove the file.",
    )

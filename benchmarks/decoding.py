"""The yardstick of the speed benchmarks: pydicom's reading and decoding of the lung's CT."""

import contextlib
import statistics
import tempfile
import zipfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import TypeVar

import pydicom

from benchmarks.figures import SHARED, Figure, best_seconds

LUNG = SHARED / "dicom" / "lung-xio-002.zip"
GROWTH = 10
_SLICE_MM = 3
_Result = TypeVar("_Result")


@contextlib.contextmanager
def lung_slices() -> Iterator[list[Path]]:
    with tempfile.TemporaryDirectory() as folder:
        with zipfile.ZipFile(LUNG) as archive:
            archive.extractall(folder)
        yield sorted(Path(folder).rglob("ct/*.dcm"))


class Yardstick:
    """A shared machine's speed drifts, so each time is set against the decoding just around it."""

    def __init__(self, slices: list[Path]) -> None:
        self._slices = slices
        self._units_s: list[float] = []

    def beside(self, work: Callable[[], _Result]) -> tuple[_Result, float]:
        """The result of `work`, and the seconds of a decoding: the mean of before and after."""
        before_s, result = self._decode_s(), work()
        self._units_s.append((before_s + self._decode_s()) / 2)
        return result, self._units_s[-1]

    def figures(self) -> Iterator[Figure]:
        for name, pick in (("least", min), ("median", statistics.median), ("most", max)):
            yield Figure(f"pydicom decodes the lung's CT, {name}", pick(self._units_s), "s")

    def _decode_s(self) -> float:
        return best_seconds(lambda: [pydicom.dcmread(it).pixel_array for it in self._slices])


def over_decoding(
    name: str, times_s: Sequence[tuple[float, float]], at_most: float | None = None
) -> Iterator[Figure]:
    """Medians, from each run's seconds and those of its decoding."""
    yield Figure(name, statistics.median(seconds for seconds, _ in times_s), "s")
    ratio = statistics.median(seconds / unit_s for seconds, unit_s in times_s)
    yield Figure(f"{name}, over decoding", ratio, "×", at_most=at_most)


def subdivide(slices: list[Path], folder: Path) -> None:
    """Write each slice again at `GROWTH` positions, up to the next slice."""
    for path in slices:
        image = pydicom.dcmread(path)
        x_mm, y_mm, z_mm = image.ImagePositionPatient
        for step in range(GROWTH):
            image.ImagePositionPatient = [x_mm, y_mm, f"{z_mm + _SLICE_MM * step / GROWTH:.3f}"]
            image.SOPInstanceUID = pydicom.uid.generate_uid()
            image.save_as(folder / f"{image.SOPInstanceUID}.dcm")

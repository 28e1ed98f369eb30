"""The yardstick of the speed benchmarks: pydicom's reading and decoding of the lung's CT."""

import contextlib
import tempfile
import zipfile
from collections.abc import Iterator
from pathlib import Path

import pydicom

from benchmarks.figures import SHARED, Figure, best_seconds

LUNG = SHARED / "dicom" / "lung-xio-002.zip"
GROWTH = 10
_SLICE_MM = 3


@contextlib.contextmanager
def lung_slices() -> Iterator[list[Path]]:
    with tempfile.TemporaryDirectory() as folder:
        with zipfile.ZipFile(LUNG) as archive:
            archive.extractall(folder)
        yield sorted(Path(folder).rglob("ct/*.dcm"))


def decoding() -> Figure:
    with lung_slices() as slices:
        seconds = best_seconds(lambda: [pydicom.dcmread(it).pixel_array for it in slices], 7)
    return Figure("pydicom reads and decodes the lung's CT", seconds, "s")


def subdivide(slices: list[Path], folder: Path) -> None:
    """Write each slice again at `GROWTH` positions, up to the next slice."""
    for path in slices:
        image = pydicom.dcmread(path)
        x_mm, y_mm, z_mm = image.ImagePositionPatient
        for step in range(GROWTH):
            image.ImagePositionPatient = [x_mm, y_mm, f"{z_mm + _SLICE_MM * step / GROWTH:.3f}"]
            image.SOPInstanceUID = pydicom.uid.generate_uid()
            image.save_as(folder / f"{image.SOPInstanceUID}.dcm")

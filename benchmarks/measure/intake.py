"""Intake of the lung case against pydicom's own reading, and against ten times its slices."""

import tempfile
import zipfile
from collections.abc import Iterator
from pathlib import Path

import pydicom

from benchmarks.figures import SHARED, Figure, best_seconds
from ffmservice.intake.reader import read_case

LUNG = SHARED / "dicom" / "lung-xio-002.zip"
GROWTH = 10


def run() -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as scratch:
        folder, longer = Path(scratch, "lung"), Path(scratch, "longer")
        with zipfile.ZipFile(LUNG) as archive:
            archive.extractall(folder)
        paths = sorted(folder.rglob("*.dcm"))
        slices = [path for path in paths if path.parent.name == "ct"]

        # The peer decodes the pixels and leaves the contours as bytes; intake also fills those.
        peer_s = best_seconds(lambda: [_decode(path) for path in paths], repeats=5)
        intake_s = best_seconds(lambda: read_case([folder]), repeats=5)
        yield Figure("Lung intake from a folder", intake_s, "s")
        yield Figure("Lung intake over pydicom, from a folder", intake_s / peer_s, "×", at_most=5)
        zipped_s = best_seconds(lambda: read_case([LUNG]))
        yield Figure("Lung intake from its zip", zipped_s, "s")
        ratio = zipped_s / best_seconds(_decode_zip)
        yield Figure("Lung intake over pydicom, from the zip", ratio, "×", at_most=5)

        _lengthen(slices, longer)
        growth = best_seconds(lambda: read_case([longer])) / best_seconds(lambda: read_case(slices))
        yield Figure(
            f"Intake time for {GROWTH} times the slices", growth, "×", at_most=1.25 * GROWTH
        )


def _decode(file: object) -> object:
    dataset = pydicom.dcmread(file)
    return dataset.pixel_array if "PixelData" in dataset else dataset


def _decode_zip() -> list[object]:
    with zipfile.ZipFile(LUNG) as archive:
        return [_decode(archive.open(name)) for name in archive.namelist() if name.endswith(".dcm")]


def _lengthen(slices: list[Path], folder: Path) -> None:
    """Write each slice again at ten positions, so that the slices are a tenth as far apart."""
    folder.mkdir()
    for path in slices:
        image = pydicom.dcmread(path)
        x_mm, y_mm, z_mm = image.ImagePositionPatient
        for step in range(GROWTH):
            image.ImagePositionPatient = [x_mm, y_mm, f"{z_mm + 3 * step / GROWTH:.3f}"]
            image.SOPInstanceUID = pydicom.uid.generate_uid()
            image.save_as(folder / f"{image.SOPInstanceUID}.dcm")

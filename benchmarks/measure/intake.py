"""Intake of the lung case against pydicom's own reading, and against ten times its slices."""

import tempfile
import zipfile
from collections.abc import Iterator
from pathlib import Path

import pydicom

from benchmarks.decoding import GROWTH, LUNG, subdivide
from benchmarks.figures import Figure, best_seconds
from ffmservice.intake.reader import read_case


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

        longer.mkdir()
        subdivide(slices, longer)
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

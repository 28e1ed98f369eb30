"""AAPM TG-195 Case 4 in full."""

from collections.abc import Iterator

from benchmarks import tg195
from benchmarks.figures import SHARED, Figure
from ffmservice.physics.spectrum import read_spectrum

_PHOTONS = 60_000_000


def run() -> Iterator[Figure]:
    tungsten = read_spectrum(SHARED / "facts" / "tg195-w-al-120kvp.csv")
    for column, (name, beam_mm) in enumerate(tg195.COLUMNS):
        spectrum = tungsten if name == "120 kVp" else tg195.MONOENERGETIC
        for row, (ev, error) in tg195.simulate(spectrum, beam_mm, _PHOTONS).items():
            reference = tg195.REFERENCE[row][column]
            percent = 100 * error / reference
            title = f"{name}, {beam_mm} mm, {row} ({ev:.5g} eV ± {percent:.2f}%), off by"
            allowed = 3 + 2 * percent
            yield Figure(title, 100 * (ev / reference - 1), "%", -allowed, allowed)

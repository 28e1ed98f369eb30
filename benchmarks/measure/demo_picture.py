"""Draws docs/images/demo.png again: the beam on the patient, from the report of `ffm demo`."""

import io
import shutil
import tempfile
from pathlib import Path

from PIL import Image
from playwright.sync_api import sync_playwright

from benchmarks.figures import FFM, Figure, run_process

PICTURE = Path(__file__).resolve().parents[2] / "docs" / "images" / "demo.png"


def run():
    with tempfile.TemporaryDirectory() as folder:
        run_process(FFM, "demo", "--out", folder)
        draw(Path(folder, "plan", "report.html"))
    yield Figure("docs/images/demo.png", PICTURE.stat().st_size / 1024, "KiB", at_most=100)


def draw(report):
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        tab = browser.new_page(viewport={"width": 940, "height": 900})
        tab.goto(report.as_uri())
        shot = tab.locator("#profile > svg").screenshot()
    PICTURE.parent.mkdir(exist_ok=True)
    Image.open(io.BytesIO(shot)).save(PICTURE, optimize=True)

"""The paper's four figures."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from ffmservice.core.arrays import Array
from ffmsim.paper.experiment import LAMBDAS, Outcome
from ffmsim.paper.scene import PaperProblem

FIGURE_FILES = ("1-phantom.png", "2-design.png", "3-errors.png", "4-recoveries.png")


def write_figures(outcome: Outcome, folder: Path) -> None:
    for name, draw in zip(FIGURE_FILES, (_phantom, _design, _errors, _recoveries), strict=True):
        draw(outcome).savefig(folder / name, dpi=110)


def _panels(rows: int, columns: int, height: float = 3.6) -> tuple[Figure, Any]:
    figure = Figure(figsize=(13, height * rows), layout="constrained")
    return figure, figure.subplots(rows, columns).ravel()


def _image(axes: Any, values: Array, title: str, **style: Any) -> None:
    axes.figure.colorbar(axes.imshow(values, **{"cmap": "gray", **style}), ax=axes)
    axes.set(title=title, xticks=[], yticks=[])


def _sinogram(axes: Any, scene: PaperProblem, per_bin: Array, title: str, **style: Any) -> None:
    values = scene.sinogram(per_bin)
    extent = 0, 360, -len(values) / 2, len(values) / 2
    shown = axes.imshow(values, origin="lower", aspect="auto", extent=extent, **style)
    axes.figure.colorbar(shown, ax=axes)
    axes.set(title=title, xlabel="Angle (°)", ylabel="Offset (pixels)", xticks=range(0, 361, 90))


def _dose_and_roi_sinograms(panels: Any, scene: PaperProblem) -> None:
    _sinogram(panels[0], scene, scene.dose_per_photon, "Effective dose per photon")
    _sinogram(panels[1], scene, scene.projection @ scene.roi.ravel(), "Path through the ROI")


def _phantom(outcome: Outcome) -> Figure:
    scene = outcome.scene
    figure, panels = _panels(2, 3)
    _image(panels[0], scene.attenuation, "Attenuation per pixel")
    _image(panels[1], scene.sensitivity, "Sensitivity")
    _image(panels[2], scene.roi, "Region of interest")
    _sinogram(panels[3], scene, scene.line_integrals, "Line integrals")
    _dose_and_roi_sinograms(panels[4:], scene)
    return figure


def _design(outcome: Outcome) -> Figure:
    figure, panels = _panels(1, 3)
    _dose_and_roi_sinograms(panels, outcome.scene)
    lam = LAMBDAS[-1]
    title = f"Photons per bin, optimised with λ = {lam:g}"
    _sinogram(panels[2], outcome.scene, outcome.optimised[lam].fluence, title, norm=LogNorm())
    return figure


def _errors(outcome: Outcome) -> Figure:
    figure, panels = _panels(1, len(LAMBDAS), 4.2)
    highest = max(trial.errors.max() for trial in (outcome.uniform, *outcome.optimised.values()))
    edges = np.linspace(0, highest, 50)
    for axes, (lam, optimised) in zip(panels, outcome.optimised.items(), strict=True):
        for name, trial, colour in (
            ("Uniform", outcome.uniform, "tab:blue"),
            ("Optimised", optimised, "tab:red"),
        ):
            axes.hist(trial.errors, edges, color=colour, alpha=0.65, label=name)
            axes.axvline(trial.loss_index, color=colour, linestyle="--", label="its loss index")
        axes.set(title=f"λ = {lam:g}", xlabel="Squared error per ROI pixel", ylabel="Recoveries")
        axes.legend()
    return figure


def _recoveries(outcome: Outcome) -> Figure:
    scene = outcome.scene
    box = np.ix_(scene.roi.any(axis=1), scene.roi.any(axis=0))
    images = {
        "Original ROI": scene.attenuation[box],
        "Uniform design": outcome.uniform.typical_image[box],
        "Optimised design, λ = 0": outcome.optimised[0.0].typical_image[box],
    }
    values = np.array(list(images.values()))
    figure, panels = _panels(1, 3)
    for axes, (title, image) in zip(panels, images.items(), strict=True):
        _image(axes, image, title, vmin=values.min(), vmax=values.max())
    return figure

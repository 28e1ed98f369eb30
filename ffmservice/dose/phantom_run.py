"""A labelled phantom under a point source, for checking the transport against references."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import (
    Field,
    NonNegativeFloat,
    NonNegativeInt,
    PositiveFloat,
    PositiveInt,
    model_validator,
)

from ffmservice.core.arrays import Array
from ffmservice.core.errors import InputError
from ffmservice.core.progress import Progress, silent
from ffmservice.core.settings import Settings
from ffmservice.dose.detection import primary_kev, scatter_sums
from ffmservice.dose.histories import LOWEST_KEV
from ffmservice.dose.transport import Phantom, batch_sizes, mean_and_error, run_batches
from ffmservice.geometry.grid import Grid, Volume
from ffmservice.geometry.views import ScanGeometry
from ffmservice.physics.materials import Material
from ffmservice.physics.spectrum import Spectrum, read_spectrum

_MOST_VOXELS = 2**31
_MOST_LABELS = 4096
_MOST_PHOTONS = 10**11
_MOST_PIXELS = 2**22
_HIGHEST_KEV = 500.0
_HIGHEST_ATOMIC_NUMBER = 98
_Length = Annotated[float, Field(ge=1e-3, le=1e6)]


class LabelMaterial(Settings):
    """What the voxels of one label are made of."""

    density_g_cm3: Annotated[float, Field(ge=0, le=25)]
    mass_fractions: dict[str, NonNegativeFloat]

    @model_validator(mode="after")
    def _check_fractions(self) -> Self:
        total = sum(self.mass_fractions.values())
        if abs(total - 1) > 0.02 and abs(total - 100) > 2:
            raise ValueError(f"mass_fractions add up to {total:g}; they must add up to 1 or 100")
        return self


class IdealDetector(Settings):
    """A flat detector that faces the source, and takes all the energy that reaches it."""

    distance_mm: Annotated[float, Field(gt=0, le=1e6)]
    """From the source."""
    size_mm: tuple[_Length, _Length]
    """Its width, and its length along z."""
    pixels: tuple[PositiveInt, PositiveInt]
    """Columns and rows."""

    @model_validator(mode="after")
    def _check_pixels(self) -> Self:
        if self.pixels[0] * self.pixels[1] > _MOST_PIXELS:
            raise ValueError(f"a detector may have {_MOST_PIXELS:,} pixels; use larger ones")
        return self


class PhantomRun(Settings):
    """The file that `ffm dose` reads."""

    format_version: Literal[1] = 1
    labels: str
    voxel_mm: tuple[PositiveFloat, PositiveFloat, PositiveFloat]
    """z, y, x"""
    materials: Annotated[dict[int, LabelMaterial], Field(min_length=1, max_length=_MOST_LABELS)]
    spectrum: float | str
    source_mm: tuple[float, float, float]
    """x, y, z"""
    field_mm: tuple[NonNegativeFloat, NonNegativeFloat]
    photons: Annotated[int, Field(ge=2, le=_MOST_PHOTONS)]
    seed: NonNegativeInt = 0
    detector: IdealDetector | None = None

    @model_validator(mode="after")
    def _check_source(self) -> Self:
        if not any(self.source_mm):
            raise ValueError("source_mm must not be the origin, at which the source is aimed")
        return self


@dataclass(frozen=True)
class PhantomDose:
    """The energy that each label absorbs, per photon emitted inside the field."""

    ev_per_photon: dict[int, float]
    standard_error: dict[int, float]
    emitted_ev_per_photon: float
    escaped_ev_per_photon: float
    primary_ev: list[list[float]] | None = None
    scatter_ev: list[list[float]] | None = None
    """[rows][columns]: the energy that reaches each pixel of the scene's detector, if any."""


def run_phantom_file(path: Path, progress: Progress = silent, **changes: int) -> PhantomDose:
    """Read a scene and the files beside it, replace some of its values, and run it."""
    scene = PhantomRun.read(path).changed(**changes)
    spectrum = _spectrum(scene.spectrum, path.parent)
    return run_phantom(scene, _read_labels(path.parent / scene.labels), spectrum, progress)


def run_phantom(
    scene: PhantomRun, labels: Array, spectrum: Spectrum, progress: Progress = silent
) -> PhantomDose:
    """Run a scene whose labels and spectrum have been read."""
    names = sorted(scene.materials)
    media = _media(labels, names)
    phantom = _phantom(scene, names, media, float(spectrum.energies_kev.max()))
    sizes, running = batch_sizes(scene.photons), np.cumsum(spectrum.photons)
    panel = _panel(scene, scene.detector) if scene.detector else None

    def work(batch: int, random: np.random.Generator) -> tuple[Array, Array | float]:
        count = sizes[batch]
        ranks = (np.arange(count) + random.random(count)) * (running[-1] / count)
        kev = spectrum.energies_kev[np.searchsorted(running[:-1], ranks, side="right")]
        starts = np.tile(scene.source_mm, (count, 1))
        directions = _directions(scene, count, random)
        collisions = phantom.transport(starts, directions, kev, random, panel is not None)
        absorbed = np.bincount(
            media.take(collisions.voxel), collisions.absorbed_kev, len(names) + 1
        )
        scattered = scatter_sums(phantom, collisions, panel, random)[1] if panel else 0.0
        return np.append(absorbed[:-1], [kev.sum(), collisions.escaped_kev]), scattered

    totals, scatter_kev = [], np.zeros(panel.shape[1:] if panel else ())
    for absorbed, scattered in run_batches(work, len(sizes), scene.seed, progress):
        totals.append(absorbed)
        scatter_kev += scattered
    mean, error = (one.tolist() for one in mean_and_error(1000 * np.array(totals), sizes))
    dose = PhantomDose(
        dict(zip(names, mean[:-2], strict=True)),
        dict(zip(names, error[:-2], strict=True)),
        *mean[-2:],
    )
    if panel is None:
        return dose
    field_mm = np.array(scene.field_mm) * panel.source_detector_mm / panel.source_axis_mm
    return replace(
        dose,
        primary_ev=(1000 * primary_kev(phantom, panel, field_mm, spectrum)).tolist(),
        scatter_ev=(1000 * scatter_kev / scene.photons).tolist(),
    )


def _beam_axes(scene: PhantomRun) -> Array:
    """[3, 3]: towards the origin, along the field's width, and along its length."""
    ahead = -np.array(scene.source_mm) / np.linalg.norm(scene.source_mm)
    across = np.cross(ahead, (0, 0, 1)) if ahead[:2].any() else np.array([1.0, 0, 0])
    across /= np.linalg.norm(across)
    return np.array([ahead, across, np.cross(across, ahead)])


def _panel(scene: PhantomRun, detector: IdealDetector) -> ScanGeometry:
    source_mm, (ahead, across, along) = np.array([scene.source_mm]), _beam_axes(scene)
    u_edges_mm, v_edges_mm = (
        np.linspace(-size_mm / 2, size_mm / 2, count + 1)
        for size_mm, count in zip(detector.size_mm, detector.pixels, strict=True)
    )
    return ScanGeometry(
        source_mm,
        source_mm + detector.distance_mm * ahead,
        across[None],
        along[None],
        u_edges_mm,
        v_edges_mm,
        angle_deg=np.zeros(1),
        source_axis_mm=float(np.linalg.norm(source_mm)),
    )


def _directions(scene: PhantomRun, count: int, random: np.random.Generator) -> Array:
    """Even in solid angle, within the rectangle."""
    distance_mm = np.linalg.norm(scene.source_mm)
    half_width, half_length = np.array(scene.field_mm) / 2 / distance_mm
    # Even in the fan angle and in the sine of the cone angle, less what passes the straight edges.
    fans, rises, missing = [], [], count
    while missing:
        fan = random.uniform(-1, 1, missing) * np.arctan(half_width)
        rise = random.uniform(-1, 1, missing) * np.sin(np.arctan(half_length))
        inside = rise**2 <= (1 - rise**2) * (half_length * np.cos(fan)) ** 2
        fans.append(fan[inside])
        rises.append(rise[inside])
        missing -= len(fans[-1])
    fan, rise = np.concatenate(fans), np.concatenate(rises)
    level = np.sqrt(1 - rise**2)
    local = np.stack([level * np.cos(fan), level * np.sin(fan), rise], axis=1)
    return local @ _beam_axes(scene)


def _phantom(scene: PhantomRun, names: list[int], media: Array, max_kev: float) -> Phantom:
    listed = [scene.materials[name] for name in names]
    mixes = [Material.from_mass_fractions(1.0, one.mass_fractions) for one in listed]
    distinct = list(dict.fromkeys(mixes))
    if max(number for one in distinct for number, _ in one.composition) > _HIGHEST_ATOMIC_NUMBER:
        raise InputError("UNKNOWN_MATERIAL", "There are no cross sections for elements beyond Cf.")
    return Phantom(
        Volume(media, Grid.centered(media.shape, scene.voxel_mm)),
        distinct,
        np.array([*map(distinct.index, mixes), 0]),
        np.array([*(one.density_g_cm3 for one in listed), 0.0]),
        max_kev,
    )


def _media(labels: Array, names: list[int]) -> Array:
    """Each voxel's place in `names`. Label 0, if it has no material, comes after them."""
    media = np.empty(labels.shape, np.uint8 if len(names) < 256 else np.uint16)
    known = np.array(names)
    for index, plane in enumerate(labels):
        # Phantoms are mostly long runs of one label, so only each run's first is looked up.
        flat = np.ravel(plane)
        starts = np.flatnonzero(np.append(True, flat[1:] != flat[:-1]))
        found = flat[starts]
        place = np.minimum(np.searchsorted(known, found), len(names) - 1)
        unknown = known[place] != found
        if found[unknown].any():
            raise InputError(
                "SCENE_INVALID",
                f"Label {found[unknown & (found != 0)][0]} has no entry in materials. Add one; "
                "only label 0 may go without, and is then vacuum.",
            )
        place[unknown] = len(names)
        runs = np.diff(starts, append=flat.size)
        media[index] = np.repeat(place.astype(media.dtype), runs).reshape(plane.shape)
    return media


def _read_labels(path: Path) -> Array:
    try:
        labels = np.lib.format.open_memmap(path, mode="r")
    except OSError as error:
        raise InputError("FILE_UNREADABLE", f"Cannot read {path}: {error.strerror}.") from error
    except ValueError as error:
        raise InputError(
            "SCENE_INVALID", f"{path.name} is not a whole .npy file. Write it with numpy.save."
        ) from error
    if labels.ndim != 3 or labels.size == 0 or labels.dtype.kind not in "biuf":
        raise InputError(
            "SCENE_INVALID",
            f"{path.name} holds {labels.dtype} in the shape {labels.shape}. "
            "Labels must be whole numbers, indexed [z, y, x].",
        )
    if labels.size > _MOST_VOXELS:
        raise InputError(
            "SCENE_TOO_LARGE",
            f"{path.name} has {labels.size:,} voxels; the limit is {_MOST_VOXELS:,}. "
            "Use larger voxels.",
        )
    return np.asarray(labels)


def _spectrum(given: float | str, folder: Path) -> Spectrum:
    try:
        spectrum = Spectrum(np.array([float(given)]), np.ones(1))
    except ValueError:
        spectrum = read_spectrum(folder / str(given))
    highest_kev = spectrum.energies_kev.max()
    if not LOWEST_KEV <= highest_kev <= _HIGHEST_KEV:
        raise InputError(
            "SPECTRUM_INVALID",
            f"The spectrum ends at {highest_kev:g} keV. It must end between {LOWEST_KEV:g} and "
            f"{_HIGHEST_KEV:g} keV; check that energies are in keV.",
        )
    return spectrum

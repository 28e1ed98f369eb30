"""From raw projections, whatever their files, to CT numbers."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ffmservice.core.arrays import Array, Vector3
from ffmservice.core.errors import InputError
from ffmservice.core.progress import Progress
from ffmservice.core.warnings import CodedWarning
from ffmservice.geometry.case import Case
from ffmservice.geometry.pilot import TRUNCATED, Pilot, PilotExposure
from ffmservice.geometry.views import ScanGeometry
from ffmservice.intake.pilots import jaws
from ffmservice.intake.pilots.panel import Panel, Thinning
from ffmservice.intake.pilots.settings import PilotSettings
from ffmservice.reconstruction.pilots import plausibility
from ffmservice.reconstruction.pilots.sparse import reconstruct_sparse

_BRIGHTEST_OVER_AIR = 2.0
_DEEPEST = 12.0
_LARGEST_LINE_INTEGRAL = 30.0
_STARVED_REACH = (3, 7, 15)


@dataclass(frozen=True, eq=False)
class Projections:
    """Binned by `panel`, and in the order of the files."""

    panel: Panel
    values: Array
    air: Array | None
    """It broadcasts against `values`. None if they are line integrals."""
    isocenter_mm: Vector3
    digest: str
    kvp: float | None = None
    mas: Array | None = None
    warnings: tuple[str, ...] = ()


def reconstructed(found: Projections, settings: PilotSettings, progress: Progress) -> Case:
    """The pilot's image and exposure, without a patient or structures."""
    if not all(np.isfinite(each).all() for each in (found.values, found.air) if each is not None):
        raise InputError(
            "IMAGE_NOT_FINITE",
            "The pilot's projections hold NaN or infinity. Give the counts, zeros and all, with "
            "their air reference, and not their logarithm.",
        )
    thinning = Thinning(found.panel.geometry)
    geometry, values = thinning.geometry, thinning.mean(found.values)
    warnings: list[str] = []
    air_photons = None
    if found.air is None:
        _check_line_integrals(values)
        geometry, lit = _opened(geometry, jaws.unmasked_window(values), warnings)
        values = values[lit]
    else:
        air = thinning.mean(np.broadcast_to(found.air, found.values.shape))
        totals = thinning.total(np.broadcast_to(found.air, found.values.shape))
        geometry, lit = _lit(geometry, air)
        values, air, totals = values[lit], air[lit], totals[lit]
        passed = values.mean(axis=0) / np.maximum(air.mean(axis=0), 1e-3 * air.mean())
        geometry, lit = _opened(geometry, jaws.unshaded_window(passed), warnings)
        values, starved = _logarithm(values[lit], air[lit])
        if starved:
            warnings.append(
                CodedWarning(
                    "PILOT_STARVED",
                    f"{starved} of the pilot's {values.size} bins had no counts. "
                    "They and the bins around them were averaged before the logarithm.",
                )
            )
        if settings.counts_per_photon:
            air_photons = totals[lit] * found.panel.pixels_per_bin / settings.counts_per_photon
    plausibility.check_axis(values, geometry)
    image = reconstruct_sparse(values, geometry, progress)
    doubts = [
        *plausibility.check_misfit(image.misfit),
        *plausibility.check_density(image.density),
        *plausibility.check_size(image.hu),
    ]
    if image.cut_off:
        warnings.append(
            CodedWarning(
                "PILOT_TRUNCATED",
                f"The body is {TRUNCATED} in the pilot's projections, and what lies outside them "
                "is an estimate. Add the planning CT.",
            )
        )
    if not image.scaled_to_water:
        warnings.append(
            CodedWarning(
                "PILOT_NOT_SCALED",
                "The pilot shows nothing like soft tissue, so its CT numbers were not scaled to "
                "water. If it is a patient, check the air reference and the units.",
            )
        )
    mas = np.full(len(found.values), settings.mas / len(found.values)) if settings.mas else None
    if settings.mas and found.mas is not None:
        mas = found.mas * settings.mas / found.mas.sum()
    mas = found.mas if mas is None else mas
    exposure = PilotExposure(
        geometry,
        settings.kvp or found.kvp,
        None if mas is None or air_photons is not None else thinning.total(mas),
        air_photons,
    )
    known = exposure.mas is not None or air_photons is not None
    pilot = Pilot(
        "projections",
        image.depth_mm,
        isocenter_mm=found.isocenter_mm,
        exposures=(exposure,) if known else (),
        rotation_deg=found.panel.couch_deg,
    )
    told = (*warnings, *doubts, *found.warnings)
    return Case(image.hu, warnings=told, input_digests={"pilot": found.digest}, pilot=pilot)


def _check_line_integrals(values: Array) -> None:
    low, high = np.percentile(values, (5, 99))
    if high > _LARGEST_LINE_INTEGRAL or low < -1:
        raise InputError(
            "PIXELS_NOT_LINE_INTEGRALS",
            f"The pilot's values run from {low:.4g} to {high:.4g}, which are no line integrals of "
            "a patient. If they are counts, give --pilot-set pixels=counts and an air reference.",
        )


def _lit(geometry: ScanGeometry, air: Array) -> tuple[ScanGeometry, tuple[slice, ...]]:
    """The part of the panel that the collimator leaves open in the air scan."""
    mean = air.mean(axis=0)
    if not mean.max() > 0:
        raise _air_mismatch("is dark")
    window = jaws.lit_window(mean)
    cut = jaws.cut(geometry, window)
    if cut.u_edges_mm[0] * cut.u_edges_mm[-1] >= 0:
        raise _air_mismatch("is dark at the central ray")
    return cut, (slice(None), *window)


def _opened(
    geometry: ScanGeometry, window: jaws.Window, warnings: list[str]
) -> tuple[ScanGeometry, tuple[slice, ...]]:
    """The part of the panel between jaws that only the pixels tell of. It adds to `warnings`."""
    cut = jaws.cut(geometry, window)
    if cut.u_edges_mm[0] * cut.u_edges_mm[-1] >= 0:
        raise InputError(
            "PILOT_GEOMETRY_INVALID",
            "The pilot's projections are blocked at the central ray in every view. Check the "
            "detector's offset, or take the pilot with the collimator open.",
        )
    if cut.shape != geometry.shape:
        share = 1 - np.prod(cut.shape) / np.prod(geometry.shape)
        warnings.append(
            CodedWarning(
                "PILOT_BORDER_BLOCKED",
                f"The border of the pilot's detector, {share:.0%} of it, is blocked in every "
                "view. It was taken to lie behind the collimator, and left out.",
            )
        )
    return cut, (slice(None), *window)


def _logarithm(counts: Array, air: Array) -> tuple[Array, int]:
    """The line integrals, and how many bins had no counts."""
    passed = counts / np.maximum(air, 1e-3 * air.mean())
    brightest = float(np.percentile(passed, 99))
    if brightest > _BRIGHTEST_OVER_AIR:
        raise _air_mismatch(f"is {brightest:.3g} times darker than parts of the projections")
    if not brightest > 0:
        raise InputError("CT_EMPTY", "The pilot's projections hold no counts. Take it again.")
    starved, raw = int(np.count_nonzero(passed <= 0)), passed
    # A floor alone would bias the darkest rays, which are the ones that a plan cares most about.
    for reach in _STARVED_REACH:
        if (passed > 0).all():
            break
        near = ndimage.maximum_filter(passed <= 0, (1, 3, 3))
        passed = np.where(near, ndimage.uniform_filter(raw, (1, reach, reach)), passed)
        passed[passed < np.exp(-2 * _DEEPEST)] = 0  # the running mean's rounding
    return -np.log(np.maximum(passed, np.float32(np.exp(-_DEEPEST)))), starved


def _air_mismatch(fault: str) -> InputError:
    return InputError(
        "AIR_REFERENCE_INVALID",
        f"The air reference {fault}. Give one taken with the pilot's filter and exposure.",
    )

"""The structures and isocentres of a case, in the pilot's frame of reference."""

import math
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from ffmservice.core.arrays import Array, Vector3
from ffmservice.core.progress import Progress
from ffmservice.core.warnings import CodedWarning
from ffmservice.geometry.case import Isocenter, Structure
from ffmservice.geometry.grid import Grid, Volume
from ffmservice.intake.catalog import Catalog
from ffmservice.intake.dicom.files import Kind
from ffmservice.intake.dicom.rtplan import RtPlan
from ffmservice.intake.dicom.rtstruct import read_rtstruct
from ffmservice.intake.dicom.segmentation import read_segmentation
from ffmservice.intake.dicom.structure_sets import Drawn, StructureSet

_SAME_ISOCENTER_MM = 0.5
_ISOCENTER_NAME = re.compile(r"isoc|isoz|(?<![a-z])iso(?![a-z])", re.IGNORECASE)
_NOTABLE_SHARE = 0.01


def read_structure_set(
    catalog: Catalog, structure_set: StructureSet, progress: Progress
) -> tuple[list[Drawn], list[str]]:
    """The structures, each with a name of its own, and warnings."""
    series = catalog.series_of(structure_set)
    if series is None:
        # Anonymisers break references. Images in the same frame still show the slice spacing,
        # unless they are a CBCT, which is seldom what was contoured.
        alike = [s for s in catalog.series if s.frame_uid in structure_set.frame_uids]
        series = alike[0] if len(alike) == 1 and not alike[0].cone_beam else None
    slicing = series.slicing if series else None
    warnings: list[str] = []
    if structure_set.file.kind is Kind.SEGMENTATION:
        drawn = read_segmentation(structure_set, slicing, progress)
    else:
        drawn, warnings = read_rtstruct(structure_set, slicing, progress)
    filled = {item.structure.name for item in drawn if not is_empty(item.structure)}
    drawn = [i for i in drawn if not is_empty(i.structure) or i.structure.name not in filled]
    counts = Counter(item.structure.name for item in drawn)
    warnings += (
        CodedWarning(
            "STRUCTURE_NAME_REPEATED",
            f"{count} structures of {structure_set.title} are called {name!r}. "
            "Each has its number added to its name.",
        )
        for name, count in counts.items()
        if count > 1
    )
    return [
        replace(item, structure=replace(item.structure, name=f"{name} ({item.number})"))
        if counts[name := item.structure.name] > 1
        else item
        for item in drawn
    ], warnings


def is_empty(structure: Structure) -> bool:
    return structure.coverage is None and not structure.points_mm


def moved(structure: Structure, transform: Array) -> Structure:
    coverage = structure.coverage
    return replace(
        structure,
        coverage=coverage and coverage.moved(transform),
        points_mm=tuple(_moved_point(point, transform) for point in structure.points_mm),
    )


def _moved_point(point_mm: Vector3, transform: Array) -> Vector3:
    x, y, z, _ = (transform @ (*point_mm, 1.0)).tolist()
    return x, y, z


def merged(groups: Iterable[tuple[str, list[Structure]]]) -> tuple[list[Structure], list[str]]:
    """Join the structures of several titled sources. Of two with one name, the first is kept."""
    kept: dict[str, Structure] = {}
    warnings: list[str] = []
    for title, structures in groups:
        taken = {name.casefold() for name, found in kept.items() if not is_empty(found)}
        if clashes := [repr(s.name) for s in structures if s.name.casefold() in taken]:
            warnings.append(
                CodedWarning(
                    "STRUCTURE_NAME_TAKEN",
                    f"From {title}, {', '.join(clashes)} were left out: structures of the same "
                    "name come before them. --structure-set sets the order.",
                )
            )
        kept |= {s.name: s for s in structures if s.name.casefold() not in taken}
    return list(kept.values()), warnings


def plan_isocenters(plans: Sequence[tuple[RtPlan, Array | None]]) -> list[Isocenter]:
    """The distinct isocentres of plans, each with its transform onto the pilot, if any."""
    found = []
    for plan, transform in plans:
        own = _distinct(plan.isocenters)
        for isocenter in own:
            label = plan.label or "RT plan"
            name = label if len(own) == 1 else f"{label}: {isocenter.name}"
            matrix = np.eye(4) if transform is None else transform
            found.append(Isocenter(name, _moved_point(isocenter.position_mm, matrix), "plan"))
    return _distinct(found)


def setup_isocenters(
    plans: Sequence[tuple[RtPlan, Array | None]],
) -> tuple[list[Isocenter], list[str]]:
    """The set-up beams that aim elsewhere than their plan's treatment does; and warnings."""
    found: list[Isocenter] = []
    warnings: list[str] = []
    for plan, transform in plans:
        matrix = np.eye(4) if transform is None else transform
        for beam in plan.setup_isocenters:
            apart_mm = min(math.dist(beam.position_mm, i.position_mm) for i in plan.isocenters)
            if apart_mm <= _SAME_ISOCENTER_MM:
                continue
            taken = any(other.name == beam.name for other in found)
            name = f"{beam.name} ({len(found) + 1})" if taken else beam.name
            found.append(Isocenter(name, _moved_point(beam.position_mm, matrix), "setup"))
            warnings.append(
                CodedWarning(
                    "SETUP_ISOCENTER_DIFFERS",
                    f"The set-up beam {beam.name!r} of {plan.title} has its isocentre "
                    f"{apart_mm:.1f} mm from the treatment's. The treatment's is the default, and "
                    f"--isocenter {name!r} takes the set-up beam's.",
                )
            )
    return found, warnings


def point_isocenters(structures: Sequence[Structure]) -> list[Isocenter]:
    """The distinct points whose role is ISOCENTER, else those whose role or name hints at one."""
    points = [structure for structure in structures if len(structure.points_mm) == 1]
    chosen = [point for point in points if point.role == "ISOCENTER"] or [
        point for point in points if _ISOCENTER_NAME.search(f"{point.name} {point.role}")
    ]
    return _distinct([Isocenter(point.name, point.points_mm[0], "point") for point in chosen])


def _distinct(isocenters: Sequence[Isocenter]) -> list[Isocenter]:
    kept: dict[str, Isocenter] = {}
    for found in isocenters:
        places_mm = np.reshape([other.position_mm for other in kept.values()], (-1, 3))
        if (np.linalg.norm(places_mm - found.position_mm, axis=1) > _SAME_ISOCENTER_MM).all():
            name = f"{found.name} ({len(kept) + 1})" if found.name in kept else found.name
            kept[name] = replace(found, name=name)
    return list(kept.values())


def share_outside(coverage: Volume, grid: Grid) -> float:
    """The share of a structure that lies beyond the box of `grid`."""
    to_grid = np.linalg.inv(grid.affine) @ coverage.grid.affine
    corners = grid.to_index(coverage.grid.corners_mm())
    if (corners > -0.51).all() and (corners < np.array(grid.shape) - 0.49).all():
        return 0.0
    stride = -(-min(coverage.grid.shape[1:]) // 32)
    weights = coverage.values[:, ::stride, ::stride]
    if not weights.any():
        stride, weights = 1, coverage.values
    indices = (np.argwhere(weights) * (1, stride, stride)) @ to_grid[:3, :3].T + to_grid[:3, 3]
    outside = ((indices < -0.51) | (indices > np.array(grid.shape) - 0.49)).any(axis=1)
    return float(np.average(outside, weights=weights[weights > 0]))


def structure_warnings(structures: Sequence[Structure], grid: Grid | None) -> list[str]:
    """Name the structures that are empty, or reach past the images on `grid`."""
    warnings: list[str] = []
    if empty := [repr(structure.name) for structure in structures if is_empty(structure)]:
        warnings.append(
            CodedWarning(
                "STRUCTURES_EMPTY",
                f"These structures are empty: {', '.join(empty)}.",
            )
        )
    clipped = [
        f"{structure.name!r} ({share:.0%})"
        for structure in structures
        if grid and structure.coverage
        if (share := share_outside(structure.coverage, grid)) >= _NOTABLE_SHARE
    ]
    if clipped:
        warnings.append(
            CodedWarning(
                "STRUCTURES_OUTSIDE_IMAGES",
                f"These structures lie partly outside the images: {', '.join(clipped)}.",
            )
        )
    return warnings

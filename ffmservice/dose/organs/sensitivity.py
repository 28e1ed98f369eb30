"""The sensitivity map: the effective dose of a joule absorbed in each voxel."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from ffmservice.core.arrays import Array
from ffmservice.core.errors import InputError, unknown_choice
from ffmservice.core.warnings import CodedWarning
from ffmservice.dose.organs.atlas import Atlas
from ffmservice.dose.organs.contours import Contour, Region, union, volume_cc
from ffmservice.dose.organs.doses import Source, TissueDose, tissue_doses
from ffmservice.dose.organs.findings import find_organs
from ffmservice.dose.organs.levels import slice_levels_mm
from ffmservice.dose.organs.naming import Assignment, assign_tissues, find_name
from ffmservice.dose.organs.oriented_ct import OrientedCt
from ffmservice.dose.organs.tissues import TISSUES
from ffmservice.dose.organs.user_map import fit_user_map
from ffmservice.geometry.case import Case, Sex, Structure
from ffmservice.geometry.grid import Volume
from ffmservice.physics.hounsfield import HounsfieldTable


@dataclass(frozen=True, eq=False)
class Organ:
    """A tissue or a structure. Its mean dose is taken over all of it, also outside the scan."""

    voxels: Array
    """Distinct flat indices into the map."""
    gy_per_j: Array
    mass_kg: float
    """Of the whole organ."""
    source: Source


@dataclass(frozen=True, eq=False)
class Sensitivity:
    """Arrays are on the grid of the CT numbers that they were built from."""

    body: Array
    mass_kg: Array
    """Of every voxel, the couch's too."""
    effective_sv_per_j: Array
    """What mSv are reported from."""
    user_sensitivity: Array
    """What the design spends: the same array, unless the user has weighted something."""
    organs: dict[str, Organ]
    uncontoured: dict[str, Organ]
    """The organs, and the rests of partly drawn ones, that had to be placed without a contour."""
    assignments: list[Assignment]
    sex: Sex | None
    """None is the mean of both."""
    cut_ends_mm: tuple[float | None, float | None]
    """The z of the CT's lower and upper end, where the patient goes on past it."""
    warnings: tuple[str, ...]
    _scan: OrientedCt = field(repr=False)
    _structures: Sequence[Structure] = field(repr=False)

    def organ(self, name: str) -> Organ:
        """Any structure, or any tissue in the scan."""
        return _named(name, self._structures, self.organs, self._scan)[1]


def build_sensitivity(
    case: Case,
    hu: Volume,
    table: HounsfieldTable,
    *,
    sex: Sex | None,
    tissues: Mapping[str, str],
    structure_weights: Mapping[str, float],
    absolute: bool,
) -> Sensitivity:
    """The map on the grid of `hu`, which is `case.ct` resampled. See docs/sensitivity.md."""
    if absolute and case.sensitivity is None:
        raise InputError(
            "SENSITIVITY_MISSING",
            "The sensitivity is said to be absolute, but no map was given. Give one, or leave "
            "out sensitivity_absolute.",
        )
    scan = OrientedCt.of(hu, table)
    found = find_organs(case, scan, assign_tissues(case.structures, tissues))
    body, contours, assignments = found.body, found.contours, found.assignments
    warnings = list(found.warnings)
    sex = _sex(sex or case.patient.sex, contours, warnings)
    levels_mm = slice_levels_mm(body, contours, sex)
    if levels_mm is None:
        warnings.append(
            CodedWarning(
                "BODY_PART_UNKNOWN",
                "Neither contours nor CT numbers tell which part of the body this is, so all "
                "tissue has the whole body's mean sensitivity. Contour an organ, or give a "
                "sensitivity map.",
            )
        )
    doses = tissue_doses(body, contours, Atlas(body, levels_mm, sex), sex)
    organs = {name: _tissue_organ(scan, dose) for name, dose in doses.items()}
    # A contoured prostate or uterus counts whatever the stated sex.
    weights = {name: TISSUES[name].weight_for(sex) or TISSUES[name].weight for name in organs}
    effective = np.zeros(hu.grid.shape, np.float32)
    for name, organ in organs.items():
        effective.ravel()[organ.voxels] += weights[name] * organ.gy_per_j

    user_sensitivity = effective
    if case.sensitivity is not None:
        icrp = effective.ravel()[scan.original_index]
        fitted, notes = fit_user_map(case.sensitivity, scan, body.mask, icrp, absolute)
        user_sensitivity = scan.restored(fitted)
        effective = user_sensitivity if absolute else effective
        warnings += notes
        weights = {}
    if structure_weights:
        chosen = {n: _named(n, case.structures, organs, scan) for n in structure_weights}
        tissue_of = {name: name for name in organs} | {a.structure: a.tissue for a in assignments}
        user_sensitivity = user_sensitivity.copy()
        for tissue, weight in weights.items():
            own = [organ for name, organ in chosen.values() if tissue_of[name] == tissue]
            _withdraw(user_sensitivity, organs[tissue], weight, own)
        for asked, (name, organ) in chosen.items():
            user_sensitivity.ravel()[organ.voxels] += structure_weights[asked] * organ.gy_per_j
            organs.setdefault(name, organ)

    return Sensitivity(
        body=scan.restored(body.mask),
        mass_kg=scan.restored(scan.mass_kg),
        effective_sv_per_j=effective,
        user_sensitivity=user_sensitivity,
        organs=organs,
        uncontoured={
            name: _organ(scan, dose.estimated, dose.whole_kg, "atlas")
            if dose.drawn
            else organs[name]
            for name, dose in doses.items()
            if dose.estimated and not TISSUES[name].distributed and levels_mm is not None
        },
        assignments=assignments,
        sex=sex,
        cut_ends_mm=body.ends.z_mm,
        warnings=tuple(warnings),
        _scan=scan,
        _structures=case.structures,
    )


def _sex(stated: Sex | None, contours: Sequence[Contour], warnings: list[str]) -> Sex | None:
    by_part: dict[str, Sex] = {"testes": "male", "ovaries": "female"}
    shown = {
        sex: contour.name
        for contour in contours
        if (sex := TISSUES[contour.tissue].sex or by_part.get(contour.part))
    }
    if stated:
        warnings += [
            CodedWarning(
                "SEX_CONTRADICTED",
                f"The patient is taken to be {stated}, yet has the structure {name!r}. Check the "
                "sex.",
            )
            for sex, name in shown.items()
            if sex != stated
        ]
        return stated
    if len(shown) == 1:
        return next(iter(shown))
    warnings.append(
        CodedWarning(
            "SEX_UNKNOWN",
            "The patient's sex is not known, so organs are the mean of a man's and a woman's. "
            "Give the sex to place breasts and gonads better.",
        )
    )
    return None


def _organ(scan: OrientedCt, gy_per_j: Region, whole_kg: float, source: Source) -> Organ:
    voxels = scan.original_index.ravel()[gy_per_j.voxels]
    return Organ(voxels, gy_per_j.shares, whole_kg, source)


def _tissue_organ(scan: OrientedCt, dose: TissueDose) -> Organ:
    regions = [region for region in (dose.drawn, dose.estimated) if region]
    if len(regions) > 1:
        regions = [Region.of(union(regions[:1], scan) + union(regions[1:], scan))]
    return _organ(scan, regions[0], dose.whole_kg, dose.source)


def _named(
    asked: str, structures: Sequence[Structure], organs: Mapping[str, Organ], scan: OrientedCt
) -> tuple[str, Organ]:
    """The structure or tissue that the user means. A structure goes before a tissue."""
    names = [structure.name for structure in structures]
    name = asked if asked in organs else find_name(asked, names) or find_name(asked, organs)
    if name is None:
        raise unknown_choice("structure", asked, dict.fromkeys([*names, *organs]))
    if name not in names:
        return name, organs[name]
    coverages = [s.coverage for s in structures if s.name == name and s.coverage is not None]
    region = Region.of(union([Region.of(scan.covered(each)) for each in coverages], scan))
    if not len(region.voxels):
        raise InputError(
            "STRUCTURE_EMPTY",
            f"{name!r} has no volume inside the CT, so it has no dose. Choose another structure.",
            name=name,
        )
    seen_cc = float(region.shares.sum(dtype=float)) * scan.grid.voxel_volume_mm3 / 1000
    whole_kg = region.mass_kg(scan) * max(1.0, max(map(volume_cc, coverages)) / seen_cc)
    gy_per_j = Region(region.voxels, region.shares / np.float32(whole_kg))
    return name, _organ(scan, gy_per_j, whole_kg, "contour")


def _withdraw(sv_per_j: Array, tissue: Organ, weight: float, weighted: Sequence[Organ]) -> None:
    """Take a tissue's own weight out of the structures that the user has given another."""
    if not weighted:
        return
    inside = np.zeros(sv_per_j.size, np.float32)
    for organ in weighted:
        per_j = organ.gy_per_j * (organ.mass_kg / tissue.mass_kg)
        inside[organ.voxels] = np.maximum(inside[organ.voxels], per_j)
    taken = weight * np.minimum(tissue.gy_per_j, inside[tissue.voxels])
    sv_per_j.ravel()[tissue.voxels] = np.maximum(sv_per_j.ravel()[tissue.voxels] - taken, 0)

"""From a case to its anatomy and the scan that covers its ROI."""

from dataclasses import dataclass, replace

import numpy as np

from ffmservice.core.arrays import Array
from ffmservice.core.errors import InputError
from ffmservice.core.progress import Progress, silent
from ffmservice.core.threads import in_background, one_blas_thread
from ffmservice.core.warnings import CodedWarning, code_of
from ffmservice.dose.organs.beam import beam_warnings
from ffmservice.dose.organs.sensitivity import Sensitivity, build_sensitivity
from ffmservice.geometry.acquisition import Acquisition
from ffmservice.geometry.case import AIR_HU, Case
from ffmservice.geometry.couch import CouchPose
from ffmservice.geometry.grid import Grid, Volume
from ffmservice.geometry.resampling import resample
from ffmservice.planning.model.anatomy import BODY, Anatomy, Sparse
from ffmservice.planning.model.facts import Facts
from ffmservice.planning.model.placement import (
    SOLID_HU,
    aim,
    at_full_length,
    cylinder_mm,
    reach_mm,
    scanned_z_mm,
)
from ffmservice.planning.model.regions import (
    choose_isocenter,
    named_shape,
    region_coverage,
    with_margin,
)
from ffmservice.planning.options import PlanOptions, fine_voxel_mm
from ffmservice.planning.origin import case_digest
from ffmservice.planning.pilot.couch import couch_turn
from ffmservice.planning.pilot.dose import pilot_dose
from ffmservice.planning.search.candidates import check_scanners, within_stops

_FINEST_ANATOMY_MM = 3.0
_CT_REFINEMENT = 1.5
_COUCH_SHIFT_MM = 15.0
_SHORTEST_CT_MM = 10.0


@dataclass(frozen=True, eq=False)
class PreparedCase:
    """All that a plan needs of its case. It is small enough to pass between processes."""

    anatomy: Anatomy
    acquisition: Acquisition
    couch: CouchPose
    """With the angles that a pilot states."""
    case_digest: str


@one_blas_thread()
def prepare_case(case: Case, options: PlanOptions, progress: Progress = silent) -> PreparedCase:
    progress("Building the sensitivity map", 0)
    digest = in_background(lambda: case_digest(case))
    anatomy, acquisition = prepare_anatomy(case, options)
    couch = couch_turn(case.pilot, options.couch, CouchPose())[1]
    return PreparedCase(anatomy, acquisition, couch, digest.result())


def prepare_anatomy(case: Case, options: PlanOptions) -> tuple[Anatomy, Acquisition]:
    position, warnings = case.patient.position, list(case.warnings)
    if not position:
        raise InputError(
            "PATIENT_POSITION_MISSING",
            "The files do not say how the patient lies. Give --patient-position, such as HFS.",
        )
    turn_deg, _, notes = couch_turn(case.pilot, options.couch, CouchPose())
    warnings += notes
    check_scanners(options)
    scanner = within_stops(options.scanner)
    if scanner != options.scanner:
        warnings.append(
            CodedWarning(
                "ARC_MOVED",
                f"From a source angle of {options.scanner.protocol.start_angle_deg:g}°, the gantry "
                "would run through its stop. The arc starts at "
                f"{scanner.protocol.start_angle_deg:g}° instead.",
            )
        )
    acquisition = Acquisition(scanner, (0.0, 0.0, 0.0), position, (0.0, 0.0))
    # The scan's length is fitted slice by slice, so those are as thin at any sampling.
    voxel_mm = np.array([fine_voxel_mm(options), *[options.design_voxel_mm] * 2])
    hu = _coarse_ct(case.ct, acquisition, voxel_mm / 2)
    grid = hu.grid
    fine = _tiling(grid, grid.spacing_mm / _CT_REFINEMENT)
    fine_hu = in_background(lambda: resample(case.ct, fine, AIR_HU))
    rois = {name: region_coverage(case, name, grid) for name in options.roi}
    roi = np.maximum.reduce(list(rois.values()))
    isocenter_mm, source = choose_isocenter(
        case, options.isocenter_mm, options.isocenter_name, Volume(roi, grid)
    )
    if options.isocenter_mm or options.isocenter_name:  # the user has chosen already
        warnings = [each for each in warnings if code_of(each) != "SETUP_ISOCENTER_DIFFERS"]
    acquisition = replace(acquisition, isocenter_mm=isocenter_mm, rotation_deg=turn_deg)
    sensitivity = build_sensitivity(
        case,
        hu,
        options.table,
        sex=options.sex,
        tissues=options.tissues,
        structure_weights=options.structure_weights,
        absolute=options.sensitivity_absolute,
    )
    organs = dict(sensitivity.organs)
    organs |= {name: sensitivity.organ(name) for name in options.limits.organ_mean_mgy}
    prior, user_sensitivity = options.prior, sensitivity.user_sensitivity
    named = [
        *options.limits.voxel_max_mgy,
        *prior.known_structures,
        *prior.uncertainty_hu,
        *options.see,
    ]
    anatomy = Anatomy(
        patient=case.patient,
        ct=Volume(np.round(fine_hu.result()), fine),
        hu=hu,
        body=sensitivity.body,
        mass_kg=sensitivity.mass_kg,
        effective_sv_per_j=sensitivity.effective_sv_per_j,
        user_sensitivity=None
        if user_sensitivity is sensitivity.effective_sv_per_j
        else user_sensitivity,
        roi=Sparse.of(roi),
        targets={
            name: Sparse.of(with_margin(coverage, grid, options.roi_margin_mm))
            for name, coverage in rois.items()
        },
        organs={
            name: Sparse(organ.voxels.astype(np.int32), organ.gy_per_j)
            for name, organ in organs.items()
        },
        regions={name: _region(case, name, sensitivity, grid) for name in named},
        facts=Facts(
            isocenter_source=source,
            ct_z_mm=tuple(np.percentile(case.ct.grid.corners_mm()[:, 2], (25, 75)).tolist()),
            sex=sensitivity.sex,
            structures=[
                {"name": each.structure, "tissue": each.tissue, "reason": each.reason}
                for each in sensitivity.assignments
            ],
            input_digests=case.input_digests,
            pilot_isocenter_mm=case.pilot.isocenter_mm,
            fractions=case.fractions,
            prescription_gy=case.prescription_gy,
        ),
    )
    acquisition = aim(acquisition, anatomy, options)
    low_mm, high_mm = scanned_z_mm(acquisition)
    warnings += [*sensitivity.warnings, *beam_warnings(sensitivity, hu, (low_mm, high_mm))]
    heights_mm, radii_mm = cylinder_mm(acquisition, grid.corners_mm())
    low_mm, high_mm = reach_mm(at_full_length(acquisition, scanner), 0.8 * float(radii_mm.max()))
    below_mm, above_mm = heights_mm.min() - low_mm, high_mm - heights_mm.max()
    anatomy = anatomy.continued(below_mm + _COUCH_SHIFT_MM, above_mm + _COUCH_SHIFT_MM)
    pilot_msv, notes = pilot_dose(case, anatomy, acquisition, options)
    facts = replace(anatomy.facts, pilot_dose_msv=pilot_msv, warnings=(*warnings, *notes))
    return replace(anatomy, facts=facts), acquisition


def _coarse_ct(ct: Volume, acquisition: Acquisition, voxel_mm: Array) -> Volume:
    """The CT along the scanner's axes, without the air around the patient and the couch."""
    box = Grid.enclosing(ct.grid.corners_mm(), 0.01, acquisition.grid_axes)
    length_mm = box.shape[0] * box.spacing_mm[0]
    if length_mm < _SHORTEST_CT_MM:
        raise InputError(
            "CT_TOO_SHORT",
            f"The CT is {length_mm:.1f} mm long, and a plan needs at least {_SHORTEST_CT_MM:g} mm. "
            "Send the whole series.",
        )
    grid = _tiling(box, np.maximum(voxel_mm, _FINEST_ANATOMY_MM))
    hu = Volume(np.round(resample(ct, grid, AIR_HU)), grid)
    solid = (hu.values > SOLID_HU).any(axis=0)
    if not solid.any():
        raise InputError("CT_EMPTY", "The CT holds only air. Check that its values are in HU.")
    for axis in (0, 1):
        solid = solid | np.roll(solid, 1, axis) | np.roll(solid, -1, axis)
    return hu.cropped(np.broadcast_to(solid, grid.shape))


def _tiling(box: Grid, about_mm: Array) -> Grid:
    """The same box in voxels of about this size."""
    size_mm = box.spacing_mm * box.shape
    slices, rows, columns = np.maximum(1, np.round(size_mm / about_mm)).astype(int).tolist()
    center_mm = box.to_patient((np.array(box.shape) - 1) / 2)
    shape = slices, rows, columns
    return Grid.centered(shape, size_mm / shape, center_mm, box.axes)


def _region(case: Case, name: str, sensitivity: Sensitivity, grid: Grid) -> Sparse:
    if name.casefold() == BODY:
        return Sparse.of(sensitivity.body)
    if named_shape(name):
        return Sparse.of(region_coverage(case, name, grid, "structure"))
    organ = sensitivity.organ(name)
    return Sparse(organ.voxels.astype(np.int32), organ.gy_per_j / organ.gy_per_j.max())

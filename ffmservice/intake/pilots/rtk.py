"""A pilot's projections as an image stack with an RTK geometry file."""

import hashlib
import re
from dataclasses import replace
from pathlib import PurePosixPath

import numpy as np

from ffmservice.core.arrays import Array, Vector3
from ffmservice.core.errors import InputError, unknown_choice
from ffmservice.core.progress import Progress
from ffmservice.geometry.grid import Grid
from ffmservice.geometry.pilot import turn_matrix
from ffmservice.geometry.position import room_axes
from ffmservice.intake.catalog import Catalog
from ffmservice.intake.dicom.files import joint_digest
from ffmservice.intake.image_files import read_image_file
from ffmservice.intake.pilots.couch import stated_turn_deg
from ffmservice.intake.pilots.panel import Panel
from ffmservice.intake.pilots.projections import Projections
from ffmservice.intake.pilots.rt_images import AIR_NAME, air_missing
from ffmservice.intake.pilots.rtk_geometry import RtkGeometry, is_rtk_geometry, read_rtk_geometry
from ffmservice.intake.pilots.settings import PilotSettings, missing
from ffmservice.intake.sources import Source

_LINE_INTEGRALS_NAME = re.compile(r"line.?integral", re.I)


def geometry_files(catalog: Catalog) -> list[Source]:
    return [s for s in catalog.not_dicom if s.name.lower().endswith(".xml") and is_rtk_geometry(s)]


def read_stack(
    catalog: Catalog,
    settings: PilotSettings,
    isocenter_mm: Vector3,
    position: str,
    progress: Progress,
) -> Projections:
    progress("Reading projections", 0)
    described, *others = geometry_files(catalog)
    if others:
        raise InputError(
            "PILOT_AMBIGUOUS",
            f"{described.name} and {others[0].name} are both RTK geometries. Give one pilot.",
        )
    geometry = read_rtk_geometry(described, settings.source_angle_offset_deg)
    stack_source, air_source, is_counts = _choose(catalog.image_files, settings)
    stack = read_image_file(stack_source, catalog.not_dicom)
    values, views = stack.volume.values, len(geometry.turns)
    if len(values) != views:
        raise InputError(
            "PROJECTIONS_MISSING",
            f"{described.name} describes {views} projections, and {stack_source.name} holds "
            f"{len(values)}. Give the two files of one scan.",
        )
    grid = _on_detector(stack.volume.grid, geometry, settings, stack_source.name)
    window, affine = _between_jaws(grid, geometry, described.name), grid.affine.copy()
    affine[:3, 3] = grid.to_patient((0, window[0].start, window[1].start))
    rows, columns = values[0][window].shape
    opened, couch_deg = Grid((1, rows, columns), affine), stated_turn_deg([], settings)
    room = turn_matrix(couch_deg or (0, 0, 0)) @ room_axes(position)
    poses = replace(geometry.poses(opened, isocenter_mm, room), couch_deg=couch_deg)
    panel = Panel(poses, opened.shape[1:])
    digests = [hashlib.sha256(described.read()).hexdigest(), stack.digest]

    def binned(images: Array) -> Array:
        progress("Reading projections", len(digests) / 4)
        return np.array([panel.binned(image[window]) for image in images])

    air = np.array(settings.air_counts, np.float32) if is_counts else None
    if air_source:
        blank = read_image_file(air_source, catalog.not_dicom, allow_flat=True)
        digests.append(blank.digest)
        if blank.volume.values.shape[1:] != values.shape[1:]:
            raise InputError(
                "PROJECTION_SIZES_DIFFER",
                f"The images of {air_source.name} and {stack_source.name} differ in size. "
                "Give an air scan taken in the pilot's mode.",
            )
        air = binned(blank.volume.values)
        air = air if len(air) == views else air.mean(axis=0)
    return Projections(panel, binned(values), air, isocenter_mm, joint_digest(digests))


def _on_detector(grid: Grid, geometry: RtkGeometry, settings: PilotSettings, name: str) -> Grid:
    """Where the stack's pixels lie on the detector, by its header and the settings."""
    affine, last = grid.affine.copy(), np.array(grid.shape[1:]) - 1
    if abs(np.linalg.det(affine[:2, 1:3])) < 1e-6:
        raise InputError(
            "PILOT_GEOMETRY_INVALID",
            f"The views of {name} are not stacked along its third axis, as in RTK.",
        )
    middle_mm = affine[:2, 3] + affine[:2, 1:3] @ last / 2
    if settings.pixel_mm:
        affine[:3, 1:3] *= settings.pixel_mm / grid.spacing_mm[1:]
    if settings.detector_offset_mm:
        middle_mm = np.array(settings.detector_offset_mm)
    elif not affine[:2, 3].any():
        # An image made from an array has this origin. It is meant only if offsets make up for it.
        aside_mm = np.abs(geometry.detector_mm - geometry.source_mm)[:, :2].mean(axis=0)
        if (aside_mm < 0.1 * np.abs(middle_mm)).any():
            raise InputError(
                "PILOT_GEOMETRY_INVALID",
                f"The origin of {name} is 0, 0, so the central ray would meet the edge of the "
                "detector. Write the stack with its true origin, or, if its middle is the "
                "detector's, give --pilot-set detector_offset_mm=0,0.",
            )
    affine[:2, 3] = middle_mm - affine[:2, 1:3] @ last / 2
    return Grid(grid.shape, affine)


def _between_jaws(grid: Grid, geometry: RtkGeometry, name: str) -> tuple[slice, slice]:
    """The rows and columns that the collimator leaves open in every view."""
    pixels_mm = Grid((1, *grid.shape[1:]), grid.affine).centers_mm()[0, ..., :2]
    lows_mm, highs_mm = geometry.open_mm().transpose(1, 0, 2)
    lit = ((pixels_mm > lows_mm.max(axis=0)) & (pixels_mm < highs_mm.min(axis=0))).all(axis=-1)
    rows, columns = np.flatnonzero(lit.any(axis=1)), np.flatnonzero(lit.any(axis=0))
    if len(rows) < min(2, grid.shape[1]) or len(columns) < min(2, grid.shape[2]):
        raise InputError(
            "PILOT_GEOMETRY_INVALID",
            f"The jaws in {name} leave no part of the detector open in every view. RTK gives each "
            "jaw's distance from the central ray, in mm at the isocentre.",
        )
    return slice(rows[0], rows[-1] + 1), slice(columns[0], columns[-1] + 1)


def _choose(files: list[Source], settings: PilotSettings) -> tuple[Source, Source | None, bool]:
    """The projections, their air scan if one is needed, and whether they are counts."""
    blanks = [file for file in files if _is_air_name(_base(file))]
    if len(files) == 1:  # whatever it is called; the count of its views is checked later
        blanks = []
    blanks = [_named(settings.air, files)] if settings.air else blanks
    stacks = [file for file in files if file not in blanks]
    if settings.projections:
        stacks = [_named(settings.projections, files)]
    counted = settings.air or settings.air_counts or settings.counts_per_photon
    pixels = settings.pixels or ("counts" if counted else None)
    logs = [file for file in stacks if _LINE_INTEGRALS_NAME.search(_base(file))]
    if pixels == "counts":
        stacks = [file for file in stacks if file not in logs] or stacks
    elif logs:
        stacks, pixels = logs, "line-integrals"
    if len(stacks) != 1:
        found = ", ".join(map(_base, stacks[:20])) or "none"
        raise InputError(
            "PILOT_AMBIGUOUS" if stacks else "PROJECTIONS_MISSING",
            f"An RTK geometry needs one stack of projections as MetaImage, NRRD or NIfTI; found: "
            f"{found}. Add it, or choose with --pilot-set projections=FILE.",
        )
    blanks = [file for file in blanks if file not in stacks]
    if pixels is None and not blanks:
        what = f"whether {_base(stacks[0])} holds counts or line integrals"
        raise missing("PIXEL_MEANING_MISSING", {what: "pixels=counts|line-integrals"})
    if pixels == "line-integrals" or settings.air_counts:
        return stacks[0], None, pixels == "counts"
    if len(blanks) != 1:
        raise air_missing()
    return stacks[0], blanks[0], True


def _is_air_name(name: str) -> bool:
    return bool(AIR_NAME.search(name)) and not _LINE_INTEGRALS_NAME.search(name)


def _named(name: str, files: list[Source]) -> Source:
    wanted = PurePosixPath(name.replace("\\", "/")).name
    found = [file for file in files if _base(file) == wanted]
    if len(found) > 1:
        found = [file for file in found if file.name.endswith(name)]
    if len(found) != 1:
        raise unknown_choice("image stack", name, [file.name for file in files])
    return found[0]


def _base(file: Source) -> str:
    return PurePosixPath(file.name).name

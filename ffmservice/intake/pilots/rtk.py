"""A pilot's projections as an image stack with an RTK geometry file."""

import hashlib
import re
from pathlib import PurePosixPath

import numpy as np

from ffmservice.core.arrays import Array, Vector3
from ffmservice.core.errors import InputError, unknown_choice
from ffmservice.core.progress import Progress
from ffmservice.geometry.position import room_axes
from ffmservice.intake.catalog import Catalog
from ffmservice.intake.dicom.files import joint_digest
from ffmservice.intake.image_files import read_image_file
from ffmservice.intake.pilots.panel import Panel
from ffmservice.intake.pilots.projections import Projections
from ffmservice.intake.pilots.rt_images import AIR_NAME, air_missing
from ffmservice.intake.pilots.rtk_geometry import is_rtk_geometry, read_rtk_geometry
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
    geometry = read_rtk_geometry(described)
    stack_source, air_source, is_counts = _choose(catalog.image_files, settings)
    stack = read_image_file(stack_source, catalog.not_dicom)
    values, views = stack.volume.values, len(geometry.turns)
    if len(values) != views:
        raise InputError(
            "PROJECTIONS_MISSING",
            f"{described.name} describes {views} projections, and {stack_source.name} holds "
            f"{len(values)}. Give the two files of one scan.",
        )
    poses = geometry.poses(stack.volume.grid, isocenter_mm, room_axes(position))
    if np.linalg.norm(np.cross(poses.row_step_mm[0], poses.column_step_mm[0])) < 1e-6:
        raise InputError(
            "PILOT_GEOMETRY_INVALID",
            f"The views of {stack_source.name} are not stacked along its third axis, as in RTK.",
        )
    panel = Panel(poses, values.shape[1:])
    digests = [hashlib.sha256(described.read()).hexdigest(), stack.digest]

    def binned(images: Array) -> Array:
        progress("Reading projections", len(digests) / 4)
        return np.array([panel.binned(image) for image in images])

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


def _choose(files: list[Source], settings: PilotSettings) -> tuple[Source, Source | None, bool]:
    """The projections, their air scan if one is needed, and whether they are counts."""
    blanks = [file for file in files if AIR_NAME.search(_base(file))]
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

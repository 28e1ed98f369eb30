"""The segments of a DICOM SEG: binary, fractional or a label map."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np
from pydicom.dataset import Dataset

from ffmservice.core.arrays import Array
from ffmservice.core.progress import Progress
from ffmservice.geometry.grid import Volume
from ffmservice.intake import limits
from ffmservice.intake.dicom.files import reading
from ffmservice.intake.dicom.frames import Frame, read_frames, stated_spacing_mm
from ffmservice.intake.dicom.pixels import iter_pixels
from ffmservice.intake.dicom.structure_sets import Drawn, StructureSet
from ffmservice.intake.dicom.values import items, text
from ffmservice.intake.slabs import Slabs, Slicing, VoxelBudget, slab_bounds, solid_structure
from ffmservice.intake.stack import Plane, by_depth


@dataclass(frozen=True, eq=False)
class _Patch:
    """The part of one frame that a segment covers."""

    origin_mm: Array
    coverage: Array


def read_segmentation(
    structure_set: StructureSet, slicing: Slicing | None, progress: Progress
) -> list[Drawn]:
    """The segments. `slicing` is that of the images they were drawn on."""
    file = structure_set.file
    frames = read_frames(file)
    plane, budget = frames[0].plane, VoxelBudget(file.title)
    with reading(file.name):
        names = _segment_names(file.header, file.title)
        if not all(frame.plane.stacks_with(plane) for frame in frames):
            raise ValueError("its frames differ in direction or pixel spacing")
    patches: dict[int, list[_Patch]] = defaultdict(list)
    patch_budget = VoxelBudget(file.title)
    for frame, stored in zip(frames, iter_pixels(file), strict=True):
        progress("Reading segments", frame.index / len(frames))
        with reading(file.name):
            for key, coverage in _segments_in(frame, stored, names):
                whole = Volume(coverage[None], frame.plane.grid(1, 1.0))
                section = whole.cropped(whole.values > 0)
                patch_budget.take(section.values.size)
                patches[key].append(_Patch(section.grid.affine[:3, 3], section.values[0].copy()))
    with reading(file.name):
        slicing = _slicing(frames, slicing)
    return [
        Drawn(
            solid_structure(name, _join(patches[key], plane, slicing, budget)),
            key,
            structure_set.frame_uids[0],
        )
        for key, name in sorted(names.items())
    ]


def _segment_names(dataset: Dataset, title: str) -> dict[int, str]:
    segments = items(dataset, "SegmentSequence")
    what = f"The number of structures in {title}"
    limits.check_limit(what, len(segments), limits.MAX_STRUCTURES, "Export fewer structures.")
    names = {
        int(item.SegmentNumber): text(item, "SegmentLabel") or f"Segment {item.SegmentNumber}"
        for item in segments
    }
    if len(names) < len(segments):
        raise ValueError("two segments have the same number")
    if text(dataset, "SegmentationType") == "LABELMAP":
        names.pop(dataset.get("PixelPaddingValue", 0), None)  # the background
    return names


def _segments_in(frame: Frame, stored: Array, names: dict[int, str]) -> list[tuple[int, Array]]:
    """The number and coverage of each segment that a frame shows."""
    dataset = frame.file.header
    kind = text(dataset, "SegmentationType")
    if kind == "LABELMAP":
        return [(key, stored == key) for key in np.unique(stored).tolist() if key in names]
    key = int(frame.group("SegmentIdentificationSequence").ReferencedSegmentNumber)
    if key not in names:
        raise ValueError(f"a frame belongs to segment {key}, which it does not name")
    if not stored.any():
        return []
    if kind == "FRACTIONAL":
        full = np.float32(dataset.get("MaximumFractionalValue") or 255)
        return [(key, np.minimum(stored / full, 1))]
    return [(key, stored > 0)]


def _slicing(frames: list[Frame], drawn_on: Slicing | None) -> Slicing:
    """Empty frames are often left out, so the frames alone do not show the spacing."""
    normal = frames[0].plane.normal
    depths_mm = np.array([frame.plane.origin_mm for frame in frames]) @ normal
    gaps_mm = np.diff([depths_mm[place[0]] for place in by_depth(depths_mm)])
    stated_mm = stated_spacing_mm(frames[0])
    own_mm = min(gaps_mm.min(initial=np.inf), stated_mm or np.inf)
    if drawn_on and drawn_on.is_along(normal):
        # A segmentation may have been made on a coarser grid than its images have.
        coarser = stated_mm and own_mm > 1.4 * np.median(np.diff(drawn_on.depths_mm))
        if not coarser:
            return drawn_on
    if np.isinf(own_mm):
        raise ValueError("it has one plane and no Slice Thickness")
    return Slicing.even(normal, float(own_mm))


def _join(
    patches: list[_Patch], plane: Plane, slicing: Slicing, budget: VoxelBudget
) -> Volume | None:
    if not patches:
        return None
    offsets_mm = np.array([patch.origin_mm for patch in patches]) - plane.origin_mm
    starts = np.rint(offsets_mm @ plane.axes.T / plane.spacing_mm).astype(int)
    corner = starts.min(axis=0)
    stops = starts + np.array([patch.coverage.shape for patch in patches])
    rows, columns = (stops.max(axis=0) - corner).tolist()
    depths_mm = (offsets_mm + plane.origin_mm) @ plane.normal
    places = by_depth(depths_mm)
    budget.take(len(places) * rows * columns)
    sections = np.zeros((len(places), rows, columns), np.float32)
    for section, place in zip(sections, places, strict=True):
        for index in place:
            window = section[tuple(map(slice, starts[index] - corner, stops[index] - corner))]
            np.maximum(window, patches[index].coverage, out=window)
    origin_mm = plane.origin_mm + (corner * plane.spacing_mm) @ plane.axes
    cropped = Plane(origin_mm, plane.axes, plane.spacing_mm, (rows, columns))
    levels_mm = depths_mm[[place[0] for place in places]]
    bounds_mm = slab_bounds(levels_mm, plane.normal, slicing, sparse=False)
    slabs = Slabs(bounds_mm, cropped, budget)
    return Volume(slabs.spread(sections), slabs.grid)

"""Whether a contour can be the organ that its name says: by size, CT number, side and level.

The bounds are assumed from textbook anatomy, and are wide. They catch another thing under an
organ's name, and pass an organ that is ill, a child's, or badly drawn.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ffmservice.core.arrays import Array
from ffmservice.dose.organs.body import Body
from ffmservice.dose.organs.contours import Contour, Region
from ffmservice.dose.organs.levels import HEAD_AREA_MM2, level_range_mm, skeleton_mark, vertex_mark
from ffmservice.dose.organs.tissues import SLIGHTEST_ADULT_MM2, TISSUES, spoken

_MOST_OF_REFERENCE = 8.0
_MOST_CC = {
    "lungs": 12_000.0,
    "breasts": 10_000.0,
    "liver": 8_000.0,
    "brain": 2_500.0,
    "heart": 3_000.0,
    "uterus": 3_000.0,
    "prostate": 400.0,
    "thyroid": 400.0,
    "gonads": 1_000.0,
    "oral_mucosa": 400.0,
    "lenses": 5.0,
}
"""Where disease, air or the usual contour make the bound another than that multiple."""
_LEAST_OF_REFERENCE = 0.03
_LEAST_OF_STEADY, _STEADY = 0.1, {"heart", "liver", "brain"}
_SHRINKING = {"bladder", "gall_bladder", "thymus", "breasts", "gonads", "lenses"}
"""These may be next to nothing: when empty, with age, or on thick slices."""
_HOLLOW = {"stomach", "bladder", "gall_bladder", "oral_mucosa"}
"""These and the tubes may be full of gas, or of contrast agent."""
_AIRY_HU, _BONY_HU, _LEAST_BONE_HU = -300.0, 450.0, 80.0
_MOSTLY_SEEN = 0.8
_SIDE_SLACK = 0.3
"""On the scale of `Body.left`."""
_LOWEST_HEAD_LEVEL_MM = 210.0
_LARGEST_HEAD_MM2 = 1.6 * HEAD_AREA_MM2
"""With raised arms beside it."""
_LEVEL_SLACK_MM, _TUBE_SLACK_MM = 60.0, 120.0
_ADULT_SCALES, _ANY_SCALES = np.linspace(0.85, 1.35, 11), np.linspace(0.85, 3.0, 44)
"""The reference man's height over the patient's."""
_SURE_LUNGS_CC = 500.0
_LUNG_VOTES, _VERTEX_VOTES, _HINT_VOTES = 2.5, 1.5, 0.2
"""What the CT's own landmarks count for. An organ has one vote, however often it is drawn."""


@dataclass(frozen=True)
class _Witness:
    """Something between these heights in the scan lies between these levels of the body."""

    heights_mm: tuple[float, float]
    levels_mm: tuple[float, float]
    votes: float
    slack_mm: float = _LEVEL_SLACK_MM


def objections(
    body: Body, contours: Sequence[Contour], lungs: Contour | None, trust_hu: bool
) -> dict[Contour, str]:
    """The contours that cannot be their tissue, each with a clause that says why.

    `lungs` are those found by CT number. Without `trust_hu`, the image is too rough to judge
    a contour's CT numbers or its side. What the user has set is never objected to.
    """
    found = {}
    for contour in contours:
        why = _wrong_size(body, contour)
        if trust_hu:
            why = why or _wrong_hu(body, contour) or _wrong_place_across(body, contour)
        if why and not contour.by_user:
            found[contour] = why
    rest = [contour for contour in contours if contour not in found]
    return found | {
        contour: "its level does not fit the rest of the body"
        for contour in _wrong_levels(body, rest, lungs)
        if not contour.by_user
    }


def lies_on_other_side(body: Body, contour: Contour) -> bool:
    """Whether one of a pair clearly lies opposite the side that its name states."""
    if contour.side not in ("left", "right") or body.fills_field_of_view:
        return False
    left = _left(body, contour.region) * (1 if contour.side == "left" else -1)
    return bool(np.percentile(left, 90) < 0 and np.median(left) < -_SIDE_SLACK / 2)


def _wrong_size(body: Body, contour: Contour) -> str | None:
    name, tissue = contour.tissue, TISSUES[contour.tissue]
    if tissue.distributed:
        return None
    if contour.volume_cc > _MOST_CC.get(name, _MOST_OF_REFERENCE * max(tissue.mass_g)):
        return f"{contour.volume_cc:.0f} cc is too large for the {spoken(name)}"
    if (levels_mm := level_range_mm(contour)) and levels_mm[1] <= _LOWEST_HEAD_LEVEL_MM:
        slices = contour.region.core() // body.mask[0].size
        if body.area_mm2[slices].min() > _LARGEST_HEAD_MM2:
            return "the body is too large there for a head"
    if contour.is_piece or tissue.tubular or name in _SHRINKING or _is_cut(body, contour):
        return None
    section_mm2 = HEAD_AREA_MM2 / 2 if name == "brain" else SLIGHTEST_ADULT_MM2
    stature = min(1.0, float(body.area_mm2.max()) / section_mm2) ** 1.5
    least = _LEAST_OF_STEADY if name in _STEADY else _LEAST_OF_REFERENCE
    if contour.volume_cc < least * stature * min(tissue.mass_g):
        return f"{contour.volume_cc:.2g} cc is too small for the {spoken(name)}"
    return None


def _is_cut(body: Body, contour: Contour) -> bool:
    """Whether the scan's end or field of view may hide some of the organ."""
    core = contour.region.core()
    at_edge = body.fills_field_of_view and body.surface.ravel()[core].any()
    return bool(at_edge or any(body.ends.cut(core)))


def _is_seen(body: Body, contour: Contour) -> bool:
    seen_cc = float(contour.region.shares.sum()) * body.scan.grid.voxel_volume_mm3 / 1000
    return seen_cc > _MOSTLY_SEEN * contour.volume_cc


def _wrong_hu(body: Body, contour: Contour) -> str | None:
    name, tissue = contour.tissue, TISSUES[contour.tissue]
    # The voxels of a sliver, or of an organ smaller than they are, show its neighbours.
    if not _is_seen(body, contour) or contour.region.shares.max() < 0.9:
        return None
    low, median, high = np.percentile(body.scan.hu.ravel()[contour.region.core()], (10, 50, 90))
    if name == "lungs":
        fits = low < _AIRY_HU or contour.is_piece  # a lobe may have collapsed
    elif name == "bone_surface" and level_range_mm(contour):  # other bones place nothing
        fits = high > _LEAST_BONE_HU
    elif tissue.distributed or tissue.tubular or name in _HOLLOW:
        fits = True
    else:
        fits = _AIRY_HU < median < _BONY_HU
    return None if fits else f"{median:.0f} HU is not the CT number of the {spoken(name)}"


def _wrong_place_across(body: Body, contour: Contour) -> str | None:
    tissue = TISSUES[contour.tissue]
    if tissue.paired or tissue.tubular or tissue.distributed or contour.is_piece:
        return None
    if body.fills_field_of_view or _is_cut(body, contour):
        return None
    site = tissue.sites[0]
    off = float(np.median(_left(body, contour.region))) - site.left
    if abs(off) < _SIDE_SLACK + (site.spread or 0):
        return None
    return f"it lies too far {'left' if off > 0 else 'right'} for the {spoken(contour.tissue)}"


def _left(body: Body, region: Region) -> Array:
    slices, _, columns = np.unravel_index(region.core(), body.mask.shape)
    return body.left[slices, columns]


def _wrong_levels(body: Body, contours: Sequence[Contour], lungs: Contour | None) -> list[Contour]:
    """Those that do not fit the placing of the body with the most votes. In a tie, both lose."""
    placed = [contour for contour in contours if level_range_mm(contour)]
    if not placed:
        return []
    copies = Counter((contour.tissue, contour.part) for contour in placed)
    witnesses = [_witness(body, each, 1 / copies[each.tissue, each.part]) for each in placed]
    if lungs:
        is_sure = lungs.volume_cc > _SURE_LUNGS_CC  # less may be gas in the bowel
        witnesses.append(_witness(body, lungs, _LUNG_VOTES if is_sure else _HINT_VOTES))
    for height, level in vertex_mark(body):
        witnesses.append(_Witness((height, height), (level, level), _VERTEX_VOTES))
    for height, level in [] if lungs else skeleton_mark(body):
        witnesses.append(_Witness((height, height), (level, level), _HINT_VOTES, _TUBE_SLACK_MM))

    # A placing is a scale and an offset: level = offset - scale * height.
    scales = _ADULT_SCALES if body.area_mm2.max() > SLIGHTEST_ADULT_MM2 else _ANY_SCALES
    least = np.array([w.levels_mm[0] - w.slack_mm + scales * w.heights_mm[1] for w in witnesses])
    most = np.array([w.levels_mm[1] + w.slack_mm + scales * w.heights_mm[0] for w in witnesses])
    # The best placings begin where some witness's range does: [witness, offset, scale].
    fits = (least[:, None] <= least) & (least <= most[:, None])
    votes = np.tensordot([witness.votes for witness in witnesses], fits, 1)
    agrees = np.asarray(fits[:, votes > votes.max() - 1e-6].all(axis=1))
    return [contour for index, contour in enumerate(placed) if not agrees[index]]


def _witness(body: Body, contour: Contour, votes: float) -> _Witness:
    slices = contour.region.core() // body.mask[0].size
    low, high = np.percentile(slices, (2, 98)) * body.scan.grid.spacing_mm[0]  # without strays
    levels_mm = level_range_mm(contour)
    assert levels_mm
    slack_mm = _TUBE_SLACK_MM if TISSUES[contour.tissue].tubular else _LEVEL_SLACK_MM
    return _Witness((low, high), levels_mm, votes, slack_mm)

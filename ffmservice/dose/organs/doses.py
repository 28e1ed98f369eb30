"""Each tissue's mean dose as a weighted sum of the energy in voxels."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from ffmservice.core.arrays import Array
from ffmservice.dose.organs.atlas import Atlas
from ffmservice.dose.organs.body import Body
from ffmservice.dose.organs.contours import Contour, Region, union
from ffmservice.dose.organs.tissues import SLIGHTEST_ADULT_MM2, TISSUES, Site, Tissue, for_sex
from ffmservice.geometry.case import Sex

Source = Literal["contour", "hu", "atlas"]

_SOFT_HU = (-200.0, 150.0)
_LEANEST_FAT_HU = -30.0
_LEAST_TUBE_SHARE = 0.5
"""A tube's contour that is lighter than this share of the reference is only a stretch of it."""
_MOST_EXPOSED_SHARE = 0.03
"""A deep organ with more of itself on the body's surface is cut by the field of view."""
_LEAST_TRUNK_ORGAN_KG = 0.1
_UNLIKELY = 0.02
"""Room left for an organ in bone, lung or another organ: small phantoms may offer no other."""


@dataclass(frozen=True, eq=False)
class TissueDose:
    """The regions hold Gy per J, and may overlap."""

    drawn: Region | None
    estimated: Region | None
    whole_kg: float
    source: Source


def tissue_doses(
    body: Body, contours: Sequence[Contour], atlas: Atlas, sex: Sex | None
) -> dict[str, TissueDose]:
    """Every tissue that the scan holds, or probably holds. Contours without a name are from HU."""
    scan = body.scan
    organs = [contour for contour in contours if not TISSUES[contour.tissue].distributed]
    # A contour of "the bowel" holds colon too.
    solid_organs = [contour.region for contour in organs if contour.tissue != "small_intestine"]
    soft = body.mask & (scan.hu > _SOFT_HU[0]) & (scan.hu < _SOFT_HU[1])
    unclaimed = body.mask & (union(solid_organs, scan) < 0.5)
    free = soft & unclaimed
    room = np.maximum(free, np.float32(_UNLIKELY) * body.mask)
    likeness = {
        "red_marrow": body.marrow,
        "bone_surface": body.bone,
        "skin": body.surface,
        "muscle": free & (scan.hu > _LEANEST_FAT_HU),
        "lymph_nodes": unclaimed,
    }
    doses = {}
    for name, tissue in TISSUES.items():
        own = [contour for contour in contours if contour.tissue == name]
        reference_kg = for_sex(tissue.mass_g, sex) / 1000
        if tissue.distributed:
            like = likeness[name].astype(np.float32)
            if own:
                like = np.maximum(like, union([contour.region for contour in own], scan))
            doses[name] = TissueDose(
                None, atlas.distributed(tissue.sites, like), reference_kg, "hu"
            )
        elif own:
            doses[name] = _contoured(body, tissue, own, reference_kg, atlas, room)
        elif tissue.sex is None or sex in (None, tissue.sex):
            region = atlas.organ(tissue.sites, room, atlas.share_in_scan(tissue.sites))
            if region:
                doses[name] = TissueDose(None, region, reference_kg, "atlas")
    return doses


def _contoured(
    body: Body,
    tissue: Tissue,
    contours: Sequence[Contour],
    reference_kg: float,
    atlas: Atlas,
    room: Array,
) -> TissueDose:
    scan = body.scan
    coverage = union([contour.region for contour in contours], scan)
    region = Region.of(coverage)
    drawn_kg = region.mass_kg(scan)
    whole = [contour for contour in contours if not contour.is_piece]
    sides = {side for contour in whole for side in _sides(body, contour)}
    exposed = _is_exposed(body, region)
    cut = any(body.ends.cut(region.core())) or (exposed and not tissue.superficial)
    # A body that the field of view cuts only looks small.
    if not exposed and tissue is not TISSUES["brain"] and reference_kg >= _LEAST_TRUNK_ORGAN_KG:
        reference_kg *= min(1.0, float(body.area_mm2.max()) / SLIGHTEST_ADULT_MM2) ** 1.5
    stretch = tissue.tubular and drawn_kg < _LEAST_TUBE_SHARE * reference_kg

    seen_cc = (
        sum(float(c.region.shares.sum()) for c in contours) * scan.grid.voxel_volume_mm3 / 1000
    )
    whole_kg = drawn_kg
    if cut:
        whole_kg *= max(1.0, sum(contour.volume_cc for contour in contours) / seen_cc)
    if len(sides) == 1:
        whole_kg *= 2
    if cut or stretch or not whole:
        whole_kg = max(whole_kg, reference_kg)

    sites: Sequence[Site] = tissue.sites
    missing = 0.0
    if len(sides) == 1:
        sites = [site for site in sites if (site.left > 0) != ("left" in sides)]
        missing = atlas.share_in_scan(sites)
    elif stretch or not whole:
        missing = atlas.share_in_scan(sites) - drawn_kg / whole_kg
    missing = min(missing, 1 - drawn_kg / whole_kg)
    rest = atlas.organ(sites, room * (coverage < 0.5), missing) if missing > 0 else None
    source: Source = "contour" if any(contour.name for contour in contours) else "hu"
    drawn = Region(region.voxels, region.shares / np.float32(whole_kg))
    return TissueDose(drawn, rest, whole_kg, source)


def _sides(body: Body, contour: Contour) -> set[str]:
    """The sides that a contour holds. One called "Breast" or "Lung" may hold only one."""
    tissue = TISSUES[contour.tissue]
    if contour.side in ("left", "right"):
        return {contour.side}
    if tissue.paired and (contour.side == "one" or abs(tissue.sites[0].left) > 0.4):
        slices, _, columns = np.unravel_index(contour.region.core(), body.mask.shape)
        on_left = float(np.mean(body.left[slices, columns] > 0))
        if contour.side == "one" or not 0.05 < on_left < 0.95:
            return {"left" if on_left > 0.5 else "right"}
    return {"left", "right"}


def _is_exposed(body: Body, region: Region) -> bool:
    return bool(body.surface.ravel()[region.core()].mean() > _MOST_EXPOSED_SHARE)

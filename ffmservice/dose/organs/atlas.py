"""Where tissues without a contour probably lie.

Each result is a Region whose shares are in Gy per J: with the joules absorbed in its voxels, they
sum to the mean dose of the whole tissue.
"""

import math
from collections.abc import Sequence

import numpy as np

from ffmservice.core.arrays import Array
from ffmservice.dose.organs.body import Body
from ffmservice.dose.organs.contours import Region
from ffmservice.dose.organs.tissues import BODY_MASS_KG, Site, for_sex, presence
from ffmservice.geometry.case import Sex

_LEVEL_DOUBT_MM = 15.0
_SMOOTHING_MM = 12.0
"""Marrow is shared out over this length, so that a disc does not get a vertebra's share."""
_LEAST_SHARE = 0.002
_FAINT = 0.003


class Atlas:
    """The reference adult, fitted to one scan. Without levels, every tissue is everywhere."""

    def __init__(self, body: Body, levels_mm: Array | None, sex: Sex | None) -> None:
        self._body, self._levels_mm, self._sex = body, levels_mm, sex
        self._slice_kg = np.sum(body.scan.mass_kg, axis=(1, 2), where=body.mask, dtype=float)

    def share_in_scan(self, sites: Sequence[Site]) -> float:
        return float(sum(self._by_slice(site).sum() for site in sites))

    def distributed(self, sites: Sequence[Site], likeness: Array) -> Region:
        """A tissue found all along the body, in proportion to each voxel's `likeness` to it."""
        shares = np.sum([self._by_slice(site) for site in sites], axis=0)
        likeness = np.maximum(likeness, np.float32(1e-4) * self._lacking(likeness))
        mass_kg = np.einsum("kji,kji->k", likeness, self._body.scan.mass_kg).astype(float)
        sigma = _SMOOTHING_MM / self._body.scan.grid.spacing_mm[0]
        smooth_shares, smooth_kg = _blurred(shares, sigma), _blurred(mass_kg, sigma)
        per_kg = np.divide(smooth_shares, smooth_kg, np.zeros_like(shares), where=mass_kg > 0)
        if per_kg.any():
            per_kg *= shares.sum() / (per_kg @ mass_kg)
        return _sparse(likeness * per_kg.astype(np.float32)[:, None, None])

    def organ(self, sites: Sequence[Site], room: Array, share: float) -> Region | None:
        """`share` of an organ, blurred about its sites over the voxels that have `room` for it."""
        if share < _LEAST_SHARE:
            return None
        body = self._body
        profiles = [self._by_slice(site) for site in sites]
        total = np.sum(profiles, axis=0)
        slices = np.flatnonzero(total > _FAINT * total.max())
        slab = slice(slices[0], slices[-1] + 1)
        room, mass_kg = room[slab], body.scan.mass_kg[slab]
        gy_per_j = np.zeros(room.shape, np.float32)
        for site, profile in zip(sites, profiles, strict=True):
            if not profile.any():
                continue
            near = room
            if self._levels_mm is not None and site.spread:
                rows = _bell((body.back[slab] - site.back) / site.spread)
                columns = _bell((body.left[slab] - site.left) / site.spread)
                near = room * rows[:, :, None] * columns[:, None, :]
            near_kg = np.einsum("kji,kji->k", near, mass_kg)
            # A slice with next to no room gets next to none of the organ.
            per_kg = profile[slab] / (near_kg + 0.1 * near_kg.max() + 1e-12)
            gy_per_j += near * per_kg.astype(np.float32)[:, None, None]
        placed = float(np.einsum("kji,kji->k", gy_per_j, mass_kg).sum(dtype=float))
        if not placed:
            return None
        region = _sparse(gy_per_j * np.float32(share / placed))
        return Region(region.voxels + slab.start * room[0].size, region.shares)

    def _lacking(self, likeness: Array) -> Array:
        """The body's voxels in slices where none looks like the tissue, as in a water phantom."""
        return self._body.mask & ~likeness.any(axis=(1, 2), keepdims=True)

    def _by_slice(self, site: Site) -> Array:
        """The share of the whole tissue that this site puts in each slice."""
        share = site.share * presence(site.sex, self._sex)
        if self._levels_mm is None:
            whole_kg = max(for_sex(BODY_MASS_KG, self._sex), self._slice_kg.sum())
            return share * self._slice_kg / whole_kg
        top, bottom = site.levels_mm
        above = _blurred_ramp(self._levels_mm - top) - _blurred_ramp(self._levels_mm - bottom)
        within = np.maximum(0, -np.diff(above) / (bottom - top))
        return share * within * (self._slice_kg > 0)


def _blurred_ramp(offset_mm: Array) -> Array:
    """max(0, offset), averaged over a normal error in the level."""
    score = offset_mm / _LEVEL_DOUBT_MM
    density = np.exp(-(score**2) / 2) / np.sqrt(2 * np.pi)
    below = np.array([math.erfc(-each / math.sqrt(2)) / 2 for each in score.tolist()])
    return offset_mm * below + _LEVEL_DOUBT_MM * density


def _blurred(values: Array, sigma: float) -> Array:
    reach = int(4 * sigma + 0.5)
    weights = np.exp(-((np.arange(-reach, reach + 1) / sigma) ** 2) / 2)
    return np.convolve(np.pad(values, reach, "symmetric"), weights / weights.sum(), "valid")


def _bell(score: Array) -> Array:
    return np.maximum(np.exp(-(score**2) / 2) - _FAINT, 0).astype(np.float32)


def _sparse(values: Array) -> Region:
    voxels = np.flatnonzero(values > 0)
    return Region(voxels, values.ravel()[voxels])

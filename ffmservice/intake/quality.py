"""What in a CT makes a plan less sure: a body that is cut off, metal, or values that are not HU."""

import numpy as np

from ffmservice.core.arrays import Array
from ffmservice.core.warnings import CodedWarning
from ffmservice.geometry.grid import Volume
from ffmservice.geometry.pilot import TRUNCATED

_TISSUE_HU = -300.0
_METAL_HU = 2900.0
"""Just under where 12-bit scales saturate, and above nearly all bone."""
_LEAST_METAL_CC = 0.02
_LEAST_CUT_MM = 40.0
"""The shell of a couch crosses the field's edge over less than this."""
_EDGE_DEPTH_MM = 4.0
_MOST_SLICES_SAMPLED = 64


def image_warnings(ct: Volume, field_of_view_mm: float, title: str) -> list[str]:
    found: list[str] = []
    sample = ct.values[:: -(-len(ct.values) // _MOST_SLICES_SAMPLED)]
    if sample.min() > -500:
        found.append(
            CodedWarning(
                "NO_AIR",
                f"{title} holds no air: its lowest value is {sample.min():.0f}. Is it in HU?",
            )
        )
    elif share := _share_cut_off(sample, ct.grid.spacing_mm[1:], field_of_view_mm):
        found.append(
            CodedWarning(
                "BODY_CUT_OFF",
                f"The body, or what it lies on, is {TRUNCATED} by the field of view of {title} "
                f"in {share:.0%} of its slices. Rays there are more attenuated than the image "
                "shows.",
            )
        )
    metal_voxels = sum(np.count_nonzero(image >= _METAL_HU) for image in ct.values)
    metal_cc = metal_voxels * ct.grid.voxel_volume_mm3 / 1000
    if metal_cc >= _LEAST_METAL_CC:
        found.append(
            CodedWarning(
                "METAL",
                f"{title} seems to hold metal: {metal_cc:.2f} cc is above {_METAL_HU:.0f} HU. "
                "Unless --hounsfield-table names it, it counts as dense bone, so the rays behind "
                "it are darker than planned.",
            )
        )
    return found


def _share_cut_off(images: Array, spacing_mm: Array, diameter_mm: float) -> float:
    """The share of filled slices in which a long stretch of the field's edge lies in tissue."""
    edge = _field_edge(images.max(axis=0), spacing_mm, diameter_mm)
    rows, columns = np.rint(edge).astype(int).T
    step_mm = np.linalg.norm(np.diff(edge, axis=0) * spacing_mm, axis=1).mean()
    run = int(np.clip(np.ceil(_LEAST_CUT_MM / max(step_mm, 1e-3)), 1, len(edge)))
    in_tissue = images[:, rows, columns] > _TISSUE_HU
    counts = np.cumsum(np.hstack([in_tissue, in_tissue[:, :run]]), axis=1)
    cut: Array = (counts[:, run:] - counts[:, :-run] == run).any(axis=1)
    return float(cut.sum() / max(1, (images.max(axis=(1, 2)) > _TISSUE_HU).sum()))


def _field_edge(highest: Array, spacing_mm: Array, diameter_mm: float) -> Array:
    """[points, 2]: indices along a loop just inside the reconstructed field."""
    shape = np.array(highest.shape)
    seen = np.argwhere(highest > highest[:: max(1, shape[0] - 1), :: max(1, shape[1] - 1)].min())
    circles = [((shape - 1) / 2, diameter_mm), ((shape - 1) / 2, (shape * spacing_mm).max())]
    if len(seen):
        # A CBCT resampled onto its planning CT's grid has its field anywhere in the image.
        extent_mm = (np.ptp(seen, axis=0) + 1) * spacing_mm
        if (np.abs(extent_mm - diameter_mm) < 0.04 * diameter_mm).all():
            circles.insert(0, ((seen.min(axis=0) + seen.max(axis=0)) / 2, diameter_mm))
    angles = np.linspace(0, 2 * np.pi, 720, endpoint=False)
    directions = np.stack([np.sin(angles), np.cos(angles)], axis=1) / spacing_mm
    for center, size_mm in circles:
        reach_mm = np.linalg.norm((seen - center) * spacing_mm, axis=1).max(initial=0)
        if size_mm > 0 and reach_mm < 0.52 * size_mm + 2 * spacing_mm.max():
            radius_mm = size_mm / 2 - max(_EDGE_DEPTH_MM, spacing_mm.max())
            return np.asarray(np.clip(center + radius_mm * directions, 0, shape - 1))
    # The image is filled to its corners, so its border is the field's edge.
    border = directions / np.abs(directions / shape).max(axis=1, keepdims=True) / 2
    return np.asarray(np.clip((shape - 1) / 2 + border, 0, shape - 1))

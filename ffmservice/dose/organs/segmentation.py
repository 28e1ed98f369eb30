"""Finding the patient, and the lungs, in a CT."""

import numpy as np

from ffmservice.core.arrays import Array
from ffmservice.core.errors import InputError
from ffmservice.dose.organs.oriented_ct import OrientedCt, grown, shrunk
from ffmservice.geometry.morphology import label
from ffmservice.geometry.position import POSITIONS, room_axes

_SOLID_HU = -400.0
_FOAM_HU = -900.0
_PLEURA_HU = -300.0
_LUNG_HU = (-940.0, -500.0)
"""The range of a lung's median. Bowel gas is emptier."""
_SHELL_MM = 4.0
_SLAB_MM = 11.0
"""Half the thickness of a couch's shell, and of a solid board."""
_LEAST_LIMB_SHARE = 0.01
_LEAST_OVERHANG_MM = 30.0
_MOST_OUTLINE_EXCESS = 0.08
_LEAST_LUNG_CC = 60.0


def find_body(
    scan: OrientedCt, position: str, outline: Array, equipment: Array, organs: Array
) -> Array:
    """The patient with lungs and gas, without the couch.

    The three masks come from contours and may be empty. An outline alone is not trusted: it may
    stop short of the scan's ends, leave out the arms, or take in the couch.
    """
    solid = (scan.hu > _SOLID_HU) & ~(equipment & ~organs & ~shrunk(outline, 2))
    up = room_axes(position if position in POSITIONS else "HFS")[2]
    solid &= ~_flat_couch(scan, solid, up)
    if not solid.any():
        raise InputError(
            "NO_PATIENT",
            f"The CT holds nothing denser than {_SOLID_HU:.0f} HU but equipment. "
            "Check that its values are Hounsfield units.",
        )
    walls = _thick(solid, scan.steps(_SHELL_MM))
    filled = _filled(walls | _open_lungs(scan, walls) | (organs & (scan.hu > _LUNG_HU[0])))
    body = _largest(_thick(filled, scan.steps(_SLAB_MM), regrow=3), scan, up)
    if not body.any():  # a phantom as thin as a couch
        return _filled(solid)
    if outline.any() and (outline & ~body).sum() <= _MOST_OUTLINE_EXCESS * body.sum():
        beside = _thick(body & ~outline, scan.steps(_SLAB_MM))
        return _filled(outline | beside)
    return body


def find_lungs(scan: OrientedCt, body: Array) -> Array:
    """The large spaces inside the body that are as dense as lung."""
    everywhere = (0, 1, 2)
    airy = body & (scan.hu < _SOLID_HU)
    labels, _ = label(shrunk(airy, 1, everywhere))
    inside = labels > 0
    members, hu = labels[inside], scan.hu[inside]
    sizes_cc = np.bincount(members) * scan.grid.voxel_volume_mm3 / 1000
    lungs = [
        piece
        for piece in np.flatnonzero(sizes_cc > _LEAST_LUNG_CC)
        if _LUNG_HU[0] < np.median(hu[members == piece]) < _LUNG_HU[1]
    ]
    inside[inside] = np.isin(members, lungs)
    air_spaces = grown(inside, 2, everywhere) & (scan.hu < _PLEURA_HU)
    return shrunk(grown(air_spaces)) & body  # closed over the vessels, as a contour is


def _thick(mask: Array, radius: int, regrow: int = 1) -> Array:
    """`mask` without its thin parts. Regrowing restores the corners that a box cuts."""
    kept = grown(shrunk(mask, radius), radius)
    for _ in range(regrow):
        kept = grown(kept) & mask
    return kept


def _filled(mask: Array) -> Array:
    """Fill what each slice encloses; the airways and the scan's ends would leak in 3D."""
    labels, count = label(~mask, within_slices=True)
    enclosed = np.ones(count + 1, bool)
    enclosed[labels[:, [0, -1]]] = enclosed[labels[:, :, [0, -1]]] = False
    enclosed[0] = True
    return enclosed[labels]


def _open_lungs(scan: OrientedCt, walls: Array) -> Array:
    """Lung that a small field of view has cut open: denser than foam, and mostly between walls."""
    airy = _thick((scan.hu > _FOAM_HU) & (scan.hu <= _SOLID_HU), scan.steps(_SLAB_MM), regrow=2)
    labels, count = label(airy)
    between = np.zeros_like(walls)
    for axis in (1, 2):
        before = np.logical_or.accumulate(walls, axis)
        between |= before & np.flip(np.logical_or.accumulate(np.flip(walls, axis), axis), axis)
    members = labels[airy]
    walled = np.bincount(members, between[airy], count + 1)
    airy[airy] = (walled > 0.5 * np.bincount(members, minlength=count + 1))[members]
    return airy


def _downwards(values: Array, scan: OrientedCt, up: Array) -> tuple[Array, float]:
    """A view indexed [slice, towards the floor, across], and its step across in mm."""
    cosines = scan.grid.axes[1:] @ up
    axis = int(np.abs(cosines).argmax())
    view = values.swapaxes(1, 1 + axis)
    return view[:, :: -1 if cosines[axis] > 0 else 1], float(scan.grid.spacing_mm[2 - axis])


def _flat_couch(scan: OrientedCt, solid: Array, up: Array) -> Array:
    """Everything from the top of a flat couch down, which no opening parts from the patient.

    Its top is a row that is solid in nearly every slice, and overhangs what lies on it both ways.
    """
    couch = np.zeros_like(solid)
    view, step_mm = _downwards(solid, scan, up)
    slices = view.any(axis=(1, 2))
    if not slices.any():
        return couch
    presence = view[slices].mean(axis=0)
    middle = int(np.average(np.arange(len(presence)), weights=presence.sum(axis=1)))
    overhang = round(_LEAST_OVERHANG_MM / step_mm)
    for row in range(max(middle, 2), len(presence)):
        plate = np.flatnonzero(presence[row] > 0.9)
        if len(plate) < 5 * overhang or len(plate) < 0.97 * (np.ptp(plate) + 1):
            continue
        above = presence[row - 2, plate]
        if max(above[:overhang].mean(), above[-overhang:].mean()) < 0.3:
            _downwards(couch, scan, up)[0][:, row:] = True
            break
    return couch


def _largest(mask: Array, scan: OrientedCt, up: Array) -> Array:
    """The trunk and limbs: large pieces that do not lie wholly under the largest, as rails do."""
    labels, count = label(mask)
    if count < 2:
        return mask
    sizes = np.bincount(labels[mask])
    rows = _downwards(labels, scan, up)[0]
    holds = np.zeros((count + 1, rows.shape[1]), bool)
    holds[rows, np.arange(rows.shape[1])[:, None]] = True
    floor = np.flatnonzero(holds[sizes.argmax()])[-1]
    keep = (sizes >= _LEAST_LIMB_SHARE * sizes.max()) & (holds.argmax(axis=1) <= floor)
    return keep[labels]

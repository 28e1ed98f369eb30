"""What a scan shows of the patient, and what the gantry may meet."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ffmservice.core.arrays import Array
from ffmservice.core.warnings import CodedWarning
from ffmservice.geometry.acquisition import Acquisition
from ffmservice.planning.model.anatomy import BODY, Anatomy, Sparse
from ffmservice.planning.model.placement import (
    SOLID_HU,
    always_seen,
    cylinder_mm,
    fits_in_length,
    reach_mm,
    scanned_z_mm,
)
from ffmservice.planning.options import PlanOptions

_NOTICEABLE = 0.02
_FAR_PAST_MM = 15.0
_MOST_POINTS = 20_000
_HEAD_HALF_ANGLE_DEG = 40.0
_HEAD_HALF_LENGTH_MM = 350.0


def required_shares(acquisition: Acquisition, anatomy: Anatomy, options: PlanOptions) -> Array:
    """Of each ROI with its margin, each name in `see` and the lesion: the share in the field.

    A structure may be longer than any scan, so only its part within the scan's length counts.
    """
    regions = [*anatomy.targets.values(), *(anatomy.regions[name] for name in options.see)]
    shares = [_share_across(acquisition, anatomy, region) for region in regions]
    if (lesion := options.lesion) and lesion.center_mm:
        _, radius_mm = cylinder_mm(acquisition, np.array(lesion.center_mm))
        shares.append(
            float(radius_mm + lesion.diameter_mm <= acquisition.scanner.field_of_view_mm / 2)
        )
    return np.array(shares)


def field_of_view(
    acquisition: Acquisition, shipped: Acquisition, anatomy: Anatomy
) -> dict[str, Any]:
    """The scan's field, and each outlined organ of which it shows less than the shipped scan."""
    drawn = {each["tissue"] for each in anatomy.facts.structures}
    regions = {name: organ for name, organ in anatomy.organs.items() if name in drawn}
    less = []
    for name, region in {BODY: Sparse.of(anatomy.body), **regions, **anatomy.regions}.items():
        points_mm = anatomy.points_mm(region, _MOST_POINTS)
        ours, theirs = (
            float(always_seen(each, points_mm).mean()) for each in (acquisition, shipped)
        )
        if ours < theirs - _NOTICEABLE:
            across = _share_across(acquisition, anatomy, region)
            cut = across < _share_across(acquisition, anatomy, region, shipped) - _NOTICEABLE
            less.append({"name": name, "share": ours, "shipped_share": theirs, "cut_across": cut})
    return {
        "diameter_mm": acquisition.scanner.field_of_view_mm,
        "length_mm": float(np.ptp(reach_mm(acquisition, 0.0))),
        "shipped_diameter_mm": shipped.scanner.field_of_view_mm,
        "shipped_length_mm": float(np.ptp(reach_mm(shipped, 0.0))),
        "shows_less_of": less,
    }


def sight_warnings(
    acquisition: Acquisition, anatomy: Anatomy, options: PlanOptions, field: dict[str, Any]
) -> Iterator[str]:
    if cut := [each["name"] for each in field["shows_less_of"] if each["cut_across"]]:
        yield CodedWarning(
            "FIELD_OF_VIEW_SMALLER",
            f"The field of view is {field['diameter_mm']:.0f} mm across, against the named "
            f"protocol's {field['shipped_diameter_mm']:.0f}. It now cuts off: {', '.join(cut)}. "
            "If you need one of these whole, give --see with its name.",
        )
    for name in options.see:
        points_mm = anatomy.points_mm(anatomy.regions[name])
        seen, part = always_seen(acquisition, points_mm).mean(), ""
        if seen and not fits_in_length(acquisition, name, points_mm):
            seen = _share_across(acquisition, anatomy, anatomy.regions[name])
            part = ", within the scan's length,"
        if seen < 1:
            yield CodedWarning(
                "SEE_OUTSIDE_FIELD",
                f"{max(1 - seen, 0.001):.1%} of {name!r}{part} lies outside the scan's field. "
                "Move the isocentre towards it, or choose a wider fan if there is one.",
            )
    yield from _collisions(acquisition, anatomy)


def shipped_warnings(
    acquisition: Acquisition, shipped: Acquisition, anatomy: Anatomy
) -> Iterator[str]:
    """What makes the comparison with the shipped scan less sure."""
    points_mm = anatomy.points_mm(anatomy.roi)
    ours, theirs = (always_seen(each, points_mm).mean() for each in (acquisition, shipped))
    if abs(ours - theirs) > _NOTICEABLE:
        yield CodedWarning(
            "SHIPPED_SHOWS_OTHER_ROI",
            f"The shipped scan shows {theirs:.0%} of the ROI, and the plan {ours:.0%}. Each is "
            "scored on the part that it shows, so their doses do not compare well.",
        )
    (low_mm, high_mm), ends_mm = anatomy.facts.ct_z_mm, scanned_z_mm(shipped)
    past_mm = max(low_mm - ends_mm.min(), ends_mm.max() - high_mm)
    end = anatomy.body[
        0 if (low_mm - ends_mm.min() == past_mm) == (anatomy.hu.grid.axes[0, 2] > 0) else -1
    ]
    if past_mm > _FAR_PAST_MM and end.any():
        yield CodedWarning(
            "SHIPPED_PAST_CT",
            f"The shipped scan reaches {past_mm:.0f} mm past the end of the CT, where the last "
            "slice is taken to go on. Its dose, and the saving over it, rest on that guess.",
        )


def _share_across(
    acquisition: Acquisition, anatomy: Anatomy, region: Sparse, width: Acquisition | None = None
) -> float:
    heights_mm, radii_mm = cylinder_mm(acquisition, anatomy.points_mm(region))
    low_mm, high_mm = reach_mm(acquisition, 0.0)
    radii_mm = radii_mm[(heights_mm >= low_mm) & (heights_mm <= high_mm)]
    inside = radii_mm <= (width or acquisition).scanner.field_of_view_mm / 2
    return float(inside.mean()) if len(inside) else 1.0


def _collisions(acquisition: Acquisition, anatomy: Anatomy) -> Iterator[str]:
    """The couch is taken to be centred under the patient, with its top at their lowest point."""
    machine, protocol = acquisition.scanner.machine, acquisition.scanner.protocol
    if not machine or not machine.clearance_mm or not anatomy.body.any():
        return
    solid = anatomy.body & (anatomy.hu.values > SOLID_HU)
    offsets_mm = anatomy.points_mm(Sparse.of(solid)) - acquisition.isocenter_mm
    across, along, up = acquisition.gantry_axes @ offsets_mm.T
    near = np.abs(along) < _HEAD_HALF_LENGTH_MM
    edges_mm = across.mean() + np.array([-0.5, 0.5]) * machine.couch_width_mm
    parts = {"patient": (across[near], up[near]), "couch": (edges_mm, np.full(2, up.min()))}
    low_deg, high_deg = sorted(machine.gantry_deg(protocol.start_angle_deg, protocol.arc_deg))
    for name, (x_mm, z_mm) in parts.items():
        past_deg = (np.degrees(np.arctan2(x_mm, z_mm)) - low_deg + _HEAD_HALF_ANGLE_DEG) % 360
        swept = past_deg <= high_deg - low_deg + 2 * _HEAD_HALF_ANGLE_DEG
        if (reach := np.hypot(x_mm, z_mm)[swept].max(initial=0)) > machine.clearance_mm:
            yield CodedWarning(
                "GANTRY_MAY_COLLIDE",
                f"The {name} reaches about {reach:.0f} mm from the axis where the gantry passes, "
                f"and the clearance is {machine.clearance_mm:.0f} mm. Try the arc without beam "
                "first, or move the isocentre towards the patient's centre.",
            )

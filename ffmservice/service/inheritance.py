"""Whether a replan is still the scan that was approved. docs/delivery.md states the bounds."""

from collections.abc import Iterator

from ffmservice.geometry.departure import Departure, PilotMatch
from ffmservice.v1.plan_service_pb2 import Approval
from ffmservice.v1.schedule_pb2 import CouchPose

_DOSE_RATIO = (0.75, 1.10)
_MOST_COVERAGE_LOST = 0.01
_MATCH_ERROR = {"mm": 1.0, "deg": 0.5}
"""What a pilot may add to the approved range: it shows the patient's place no better."""
_LEAST_CORRELATION = 0.35
_LEAST_NAMELESS_CORRELATION = 0.55
_LEAST_OVERLAP = 0.85
_MOST_UNAPPLIED_MM = 15.0
_ROUNDING = 1e-9


def objections(approval: Approval, couch: CouchPose, departure: Departure | None) -> list[str]:
    """Why a replan cannot inherit `approval`, as sentences. If there are none, it inherits.

    Args:
        approval: That of the replan's parent, which is empty if the parent has none.
        couch: The replan's read-out.
        departure: From the plan that the approver saw, so that a chain of replans cannot creep;
            None if it was not measured against that plan.
    """
    if not approval.plan_id:
        return ["The plan that it was made from is not approved."]
    if not approval.HasField("shifts"):
        return ["The approver allowed no replans."]
    if departure is None:
        return ["The approval was given after the replan was asked for."]
    return [
        *_about_pilot(departure.pilot, approval.shifts.new_pilot),
        *_about_place(approval, couch, departure.move),
        *_about_scan(departure),
    ]


# Each test below is written so that NaN fails it.


def _about_pilot(match: PilotMatch | None, allowed: bool) -> Iterator[str]:
    if match is None:
        return
    if not allowed:
        yield "The approver allowed no new pilot."
        return
    least = _LEAST_CORRELATION if match.names_patient else _LEAST_NAMELESS_CORRELATION
    if not match.correlation >= least:
        nameless = "" if match.names_patient else "does not name the patient, and "
        yield (
            f"The pilot {nameless}matches the approved plan's CT weakly: the correlation is "
            f"{match.correlation:.2f}, and {least:g} is needed."
        )
    elif not match.unapplied_mm <= _MOST_UNAPPLIED_MM:
        yield (
            f"The pilot's images put the patient {match.unapplied_mm:.0f} mm from where the replan "
            f"takes them to lie, and {_MOST_UNAPPLIED_MM:g} mm is allowed."
        )
    if match.overlap is not None and not match.overlap >= _LEAST_OVERLAP:
        yield (
            f"The body in the pilot overlaps the approved plan's by {match.overlap:.0%}, and "
            f"{_LEAST_OVERLAP:.0%} is needed."
        )


def _about_place(approval: Approval, couch: CouchPose, move: dict[str, float]) -> Iterator[str]:
    for axis, in_patient in move.items():
        name, unit = axis.split("_")
        allowed, sign = getattr(approval.shifts.couch, axis), "°" if unit == "deg" else " mm"
        read = getattr(couch, axis) - getattr(approval.couch, axis)
        if unit == "deg":
            read = (read + 180) % 360 - 180
        beyond = f"({name}), and the approved range is ±{allowed:g}{sign}."
        if not abs(read) <= allowed + _ROUNDING:
            yield f"The couch has moved by {abs(read):g}{sign} {beyond}"
        elif not abs(in_patient) <= allowed + _MATCH_ERROR[unit]:
            what = "The orbit has turned" if unit == "deg" else "The isocentre has moved"
            yield f"{what} in the patient by {abs(in_patient):.1f}{sign} {beyond}"


def _about_scan(departure: Departure) -> Iterator[str]:
    (approved_msv, dose_msv), (low, high) = departure.dose_msv, _DOSE_RATIO
    if not low * approved_msv <= dose_msv <= high * approved_msv:
        yield (
            f"The scan gives {dose_msv:.3g} mSv, and {low:.0%} to {high:.0%} of the approved "
            f"{approved_msv:.3g} mSv is allowed."
        )
    approved, coverage = departure.coverage
    if not coverage >= approved - _MOST_COVERAGE_LOST:
        yield f"The beam covers {coverage:.0%} of the ROI, against the approved {approved:.0%}."

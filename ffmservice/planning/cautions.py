"""What a user should know before trusting a plan's figures."""

from collections.abc import Iterator, Mapping
from typing import Any

from ffmservice.planning.optimise.brief import bin_bounds, shortfalls
from ffmservice.planning.optimise.design import Scan
from ffmservice.planning.optimise.goals import budget_after_pilot_msv
from ffmservice.planning.refine import Refinement
from ffmservice.planning.scene.pilot_couch import couch_move_warnings
from ffmservice.planning.scene.placement import always_seen
from ffmservice.planning.scene.scene import Scene

_NOTICEABLE = 0.03
_UNEVEN = 0.5
_HEAVY_LOAD = 2.0


def cautions(
    scene: Scene, scan: Scan, summary: Mapping[str, Any], refinement: Refinement | None
) -> list[str]:
    warnings = [*_about_gain(summary), *_about_scan(scene, scan)]
    if refinement and (missing := refinement.score.shortfall) > refinement.judge.tolerance:
        warnings.append(f"The solver ran out of steps, so the loss may be {missing:.1%} too low.")
    if refinement and not scan.program.device.deliverable:
        warnings.append(
            "Refined free bins fit the voxels of the design grid. Much of their gain is lost on "
            "any other grid, so take it as a bound."
        )
    return warnings


def _about_gain(summary: Mapping[str, Any]) -> Iterator[str]:
    gain = summary["gain"]["conventional"]
    stock = summary["gain_by_reconstruction"]["stock"]["conventional"]
    if summary["reconstruction"] == "statistical" and stock < 0.999:
        yield (
            "This schedule needs a statistical reconstruction. Under a scanner's stock FDK its "
            f"gain is {stock:.2f}, which is worse than the conventional scan."
        )
    if gain < 0.995:
        yield (
            f"The gain is {gain:.2f}: at equal dose the conventional scan, which keeps none of "
            "your own limits, has less noise on average."
        )
    if gain > 1 + _NOTICEABLE and summary["bone_gain"] < 1 + (gain - 1) / 2:
        yield (
            f"The gain is for soft-tissue contrast. The device hardens the beam, so for bone it is "
            f"{summary['bone_gain']:.2f}, and for iodine less."
        )
    ours, theirs = (summary["scans"][s]["effective_dose_msv"] for s in ("plan", "conventional"))
    if abs(theirs / ours - 1) > _NOTICEABLE:
        yield (
            "The gain is at equal dose by your own weights. At equal effective dose it is "
            f"{gain * theirs / ours:.2f}."
        )
    if summary["total_mas"] > _HEAVY_LOAD * summary["protocol_mas"]:
        yield (
            f"The plan takes {summary['total_mas']:.0f} mAs, against the protocol's "
            f"{summary['protocol_mas']:.0f}. If the tube cannot bear that, give --total-mas."
        )
    if gain > 1.005 and summary["gain_after_pilot"] < 1:
        yield "The pilot took more dose than this plan saves."
    if not summary["refinement"] and gain > 1.01 * (summary["ideal_gain"] or gain):
        yield (
            f"The gain of {gain:.2f} passes that of free bins, {summary['ideal_gain']:.2f}: "
            f"the device also hardens the beam. A fixed filter would give that part too."
        )


def _about_scan(scene: Scene, scan: Scan) -> Iterator[str]:
    options, anatomy, beamlets = scene.options, scene.anatomy, scan.beamlets
    spent_msv = max(beamlets.total(scene.cost_msv), beamlets.total(scene.effective_msv))
    spent = spent_msv / budget_after_pilot_msv(scene)
    if options.goal != "least-dose" and spent < 1 - _NOTICEABLE:
        yield (
            f"The limits or the tube let the scan spend only {spent:.0%} of the dose budget, so it "
            "is noisier than that budget would allow."
        )
    yield from couch_move_warnings(anatomy.facts.get("pilot_isocenter_mm"), scene.acquisition)
    missed = 1 - always_seen(scene.acquisition, anatomy.points_mm(anatomy.roi)).mean()
    if missed > 0.005 and scene.acquisition.scanner.detector.rows > 1:
        yield (
            f"{missed:.0%} of the ROI lies outside the field of view or the scan range, and was "
            "left out of the plan."
        )
    for name, ratio in shortfalls(bin_bounds(scene, options.limits), beamlets).items():
        yield f"On the hardware's steps, a bin falls {1 - 1 / ratio:.0%} short of {name}."
    slope = scene.fast_loss("stock").score(beamlets.information).slope
    parts = slope * beamlets.information
    if (parts * (beamlets.evenness < _UNEVEN)).sum() > _NOTICEABLE * parts.sum():
        yield (
            "The device leaves some rays much darker than their neighbours. Scatter may swamp "
            "them, so check the gain with `ffm verify`."
        )
    if not options.scatter:
        yield "Scatter was left out, so every dose is too low, by half or more."
    if not scan.program.device.deliverable:
        yield f"The device {scan.program.device.name!r} is a reference; no hardware can deliver it."

"""What a user should know before trusting a plan's figures."""

from collections.abc import Iterator, Mapping
from typing import Any

from ffmservice.core.warnings import CodedWarning
from ffmservice.planning.model.placement import always_seen
from ffmservice.planning.model.scan_model import ScanModel
from ffmservice.planning.model.sight import shipped_warnings, sight_warnings
from ffmservice.planning.optimise.design import RoundedScan
from ffmservice.planning.optimise.goals import budget_after_pilot_msv
from ffmservice.planning.optimise.problem import bin_bounds, own_limits, shortfalls
from ffmservice.planning.pilot.couch import couch_move_warnings
from ffmservice.planning.refine import Refinement
from ffmservice.planning.search.candidates import unlisted_voltages

_NOTICEABLE = 0.03
_UNEVEN = 0.5
_HEAVY_LOAD = 2.0
_HIGH_DOSE = 1.5
_CONSOLE_STEP = 0.25


def plan_warnings(
    model: ScanModel, scan: RoundedScan, summary: Mapping[str, Any], refinement: Refinement | None
) -> list[str]:
    warnings = [*_about_dose(summary), *_about_scan(model, scan)]
    warnings[:0] = _about_gain(summary) if summary["device"] != "none" else ()
    warnings += sight_warnings(
        model.acquisition, model.anatomy, model.options, summary["field_of_view"]
    )
    if refinement and (missing := refinement.score.shortfall) > refinement.holdout.tolerance:
        warnings.append(
            CodedWarning(
                "SOLVER_UNFINISHED",
                f"The solver ran out of steps, so the loss may be {missing:.1%} too low.",
            )
        )
    if refinement and not scan.program.device.deliverable:
        warnings.append(
            CodedWarning(
                "REFINED_BINS_FIT_GRID",
                "Refined free bins fit the voxels of the design grid. Much of their gain is lost "
                "on any other grid, so take it as a bound.",
            )
        )
    return warnings


def _about_gain(summary: Mapping[str, Any]) -> Iterator[str]:
    gain = summary["gain"]["conventional"]
    stock = summary["gain_by_reconstruction"]["stock"]["conventional"]
    if summary["reconstruction"] == "statistical" and stock < 0.999:
        yield CodedWarning(
            "NEEDS_STATISTICAL",
            "This schedule needs a statistical reconstruction. Under a scanner's stock FDK its "
            f"gain is {stock:.2f}, which is worse than the conventional scan.",
        )
    if gain < 0.995:
        yield CodedWarning(
            "GAIN_BELOW_ONE",
            f"The gain is {gain:.2f}: at equal dose the conventional scan, which keeps none of "
            "your own limits, has less noise on average.",
        )
    soft = summary["task"] == "soft-tissue"
    if soft and gain > 1 + _NOTICEABLE and summary["bone_gain"] < 1 + (gain - 1) / 2:
        yield CodedWarning(
            "GAIN_FOR_SOFT_TISSUE",
            f"The gain is for soft-tissue contrast. The device hardens the beam, so for bone it is "
            f"{summary['bone_gain']:.2f}, and for iodine less. To plan for bone, give --task bone.",
        )
    ours, theirs = (summary["scans"][s]["effective_dose_msv"] for s in ("plan", "conventional"))
    if abs(theirs / ours - 1) > _NOTICEABLE:
        yield CodedWarning(
            "GAIN_BY_USER_WEIGHTS",
            "The gain is at equal dose by your own weights. At equal effective dose it is "
            f"{gain * theirs / ours:.2f}.",
        )
    if summary["total_mas"] > _HEAVY_LOAD * summary["protocol_mas"]:
        yield CodedWarning(
            "TUBE_LOAD_HIGH",
            f"The plan takes {summary['total_mas']:.0f} mAs, against the protocol's "
            f"{summary['protocol_mas']:.0f}. If the tube cannot bear that, give --total-mas.",
        )
    if gain > 1.005 and summary["gain_after_pilot"] < 1:
        yield CodedWarning(
            "PILOT_OUTWEIGHS_SAVING", "The pilot took more dose than this plan saves."
        )
    if not summary["refinement"] and gain > 1.01 * (summary["ideal_gain"] or gain):
        yield CodedWarning(
            "GAIN_FROM_HARDENING",
            f"The gain of {gain:.2f} passes that of free bins, {summary['ideal_gain']:.2f}: "
            f"the device also hardens the beam. A fixed filter would give that part too.",
        )


def _about_dose(summary: Mapping[str, Any]) -> Iterator[str]:
    ours, theirs = (summary["scans"][s]["effective_dose_msv"] for s in ("plan", "protocol"))
    if ours > _HIGH_DOSE * theirs:
        yield CodedWarning(
            "DOSE_ABOVE_PROTOCOL",
            f"The plan gives {ours:.3g} mSv, which is {ours / theirs:.1f} times the protocol's "
            "dose at this length. A saving at equal noise does not mean less dose here. Check "
            "--dose-msv or --noise-ratio, and the unit.",
        )
    if (course := summary["course"]) and course["plan"]["over_threshold"]:
        yield CodedWarning(
            "COURSE_ABOVE_THRESHOLD",
            f"Over {course['fractions']} fractions, imaging gives up to "
            f"{course['plan']['peak_dose_gy']:.2f} Gy. That passes 5% of the prescription, above "
            "which TG-180 asks that it be counted in the treatment plan.",
        )


def _about_scan(model: ScanModel, scan: RoundedScan) -> Iterator[str]:
    options, anatomy, beamlets = model.options, model.anatomy, scan.beamlets
    spent_msv = max(model.dose.spent_msv(beamlets), beamlets.total(model.dose.effective_msv))
    spent = 1.0 if options.modes else spent_msv / budget_after_pilot_msv(model)
    unspent = _CONSOLE_STEP if options.device == "none" else _NOTICEABLE
    if options.goal != "least-dose" and spent < 1 - unspent:
        yield CodedWarning(
            "BUDGET_UNSPENT",
            f"The limits or the tube let the scan spend only {spent:.0%} of the dose budget, so it "
            "is noisier than that budget would allow.",
        )
    if options.goal == "least-dose" and not options.modes and not options.refine:
        loss = model.image.fast_loss(options.planned_reconstruction)
        allowed = (options.noise_ratio or 1) ** 2 * loss.value(model.beam.protocol.information)
        if (factor := beamlets.factor_to_reach(loss, allowed)) < 1 - max(unspent, 0.1):
            yield CodedWarning(
                "NOISE_BELOW_LEVEL",
                f"The noise level would need only {factor:.0%} of this dose, but the floor on "
                "detected counts or the tube's lowest exposure holds the scan up.",
            )
    if unlisted := unlisted_voltages(options.scanner, options):
        yield CodedWarning(
            "VOLTAGE_UNLISTED",
            f"The search left out {', '.join(f'{kvp:g}' for kvp in unlisted)} kV, which the "
            "machine does not list under voltages_kv.",
        )
    yield from shipped_warnings(model.acquisition, model.shipped.acquisition, anatomy)
    yield from couch_move_warnings(anatomy.facts.pilot_isocenter_mm, model.acquisition)
    missed = 1 - always_seen(model.acquisition, anatomy.points_mm(anatomy.roi)).mean()
    if missed > 0.005 and model.acquisition.scanner.detector.rows > 1:
        yield CodedWarning(
            "ROI_PARTLY_OUTSIDE",
            f"{missed:.0%} of the ROI lies outside the field of view or the scan range, and was "
            "left out of the plan.",
        )
    for name, ratio in shortfalls(bin_bounds(model, own_limits(options)), beamlets).items():
        yield CodedWarning(
            "BIN_BELOW_BOUND",
            f"On the hardware's steps, a bin falls {1 - 1 / ratio:.0%} short of {name}.",
        )
    slope = model.image.fast_loss("stock").score(beamlets.information).slope
    parts = slope * beamlets.information
    if (
        not beamlets.excess
        and (parts * (beamlets.uniformity < _UNEVEN)).sum() > _NOTICEABLE * parts.sum()
    ):
        yield CodedWarning(
            "RAYS_UNEVEN",
            "The device leaves some rays much darker than their neighbours. Scatter may swamp "
            "them, so check the gain with `ffm verify`.",
        )
    if options.search_protocol and not model.acquisition.scanner.machine:
        yield CodedWarning(
            "MACHINE_UNKNOWN",
            "The scanner's file has no [machine] section, so the search could only turn a short "
            "arc and try the voltages of --search-kvp. See `ffm scanners truebeam-thorax`.",
        )
    if not options.scatter:
        yield CodedWarning(
            "DOSE_WITHOUT_SCATTER",
            "Scatter was left out, so every dose is too low, by half or more.",
        )
    if not scan.program.device.deliverable:
        yield CodedWarning(
            "DEVICE_UNDELIVERABLE",
            f"The device {scan.program.device.name!r} is a reference; no hardware can deliver it.",
        )

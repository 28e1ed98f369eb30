"""From the shipped protocol down to the plan: what each step saves, at equal noise in the ROIs."""

from dataclasses import replace
from typing import Any

from ffmservice.core.errors import InfeasibleError
from ffmservice.planning.model.placement import aim
from ffmservice.planning.model.response import Beamlets
from ffmservice.planning.model.scan_model import ScanModel
from ffmservice.planning.optimise.controlled import held_still
from ffmservice.planning.optimise.design import RoundedScan
from ffmservice.planning.optimise.engines import fast_engine
from ffmservice.planning.optimise.problem import baseline_problem


def dose_steps(
    model: ScanModel, scan: RoundedScan, conventional: Beamlets, still: Beamlets | None
) -> list[dict[str, Any]]:
    """Each step's effective dose over the shipped scan's, both at the plan's noise.

    The steps stop at the plan, so `none` has three, and only a device that moves has all six.
    """
    ours, device = scan.beamlets, scan.program.device
    level = model.image.roi_loss.value(ours.information)

    def dose_msv(scanned: ScanModel, beamlets: Beamlets) -> float:
        """Of a scan that is scaled to the plan's noise, starting from the plan's dose."""
        near = beamlets.scaled(
            ours.total(model.dose.effective_msv) / beamlets.total(scanned.dose.effective_msv)
        )
        factor = near.factor_to_reach(scanned.image.roi_loss, level)
        return factor * near.total(scanned.dose.effective_msv)

    named = _named_protocol(model)
    doses = {
        "shipped": dose_msv(model.shipped, model.shipped.beam.protocol),
        "fitted length": dose_msv(named, named.beam.protocol),
        "chosen protocol": dose_msv(model, model.beam.protocol),
    }
    if device.name != "none":
        doses["modulated current"] = dose_msv(model, conventional)
    if device.axes:
        doses["still filter"] = doses["modulated current"]  # the bowtie is one, too
    if still:
        doses["still filter"] = min(dose_msv(model, still), doses["still filter"])
    last = "moving device" if device.axes or not device.deliverable else next(reversed(doses))
    doses[last] = ours.total(model.dose.effective_msv)
    return [{"name": name, "dose_ratio": msv / doses["shipped"]} for name, msv in doses.items()]


def still_filter(model: ScanModel, scan: RoundedScan) -> Beamlets | None:
    """The scan's device at its best fixed setting, if it moves and one keeps the floor."""
    if not scan.program.device.axes:
        return None
    engine = fast_engine(model, model.options.planned_reconstruction)
    dose_msv = model.dose.spent_msv(scan.beamlets)
    problem = baseline_problem(model, engine.loss, min(engine.rounds, 2), dose_msv)
    try:
        return held_still(model, scan.program, problem)
    except InfeasibleError:
        return None


def _named_protocol(model: ScanModel) -> ScanModel:
    """The shipped protocol at the plan's length."""
    if not model.options.shipped:
        return model
    options = model.options.changed(
        scanner=model.shipped.acquisition.scanner, search_arc_start=False
    )
    acquisition = aim(replace(model.acquisition, scanner=options.scanner), model.anatomy, options)
    # A replan's own transport may cover the chosen fan only, and the shipped one covers this.
    return model.shipped.rescanned(acquisition, options, few_views=True)

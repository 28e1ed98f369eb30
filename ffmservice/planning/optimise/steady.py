"""One exposure for the whole scan, from those that the console offers: the device `none`."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ffmservice.core.errors import InfeasibleError
from ffmservice.devices.base import Device
from ffmservice.devices.program import Program
from ffmservice.planning.model.frames import FrameTransmission
from ffmservice.planning.model.response import Beamlets
from ffmservice.planning.model.scan_model import ScanModel
from ffmservice.planning.optimise.design import RoundedScan
from ffmservice.planning.optimise.problem import NOISE, DesignProblem
from ffmservice.planning.optimise.tube import tube_settings

_CONSOLE = "the currents and pulses that the console offers"
_ROUNDING = 1e-5


def steady_scan(
    model: ScanModel,
    device: Device[Any],
    problem: DesignProblem,
    other_usage: Callable[[Beamlets], dict[str, float]],
) -> RoundedScan:
    """The most exposure that keeps every limit; or, with a noise level, the least.

    `other_usage` gives the share of any further upper limits that some beamlets take.
    """
    scanner, frames = model.acquisition.scanner, model.acquisition.frame_count
    own, no_controls = scanner.protocol, np.zeros((frames, 0))
    own_mas = own.current_ma * own.pulse_ms / 1000
    passed = FrameTransmission(model.binning, model.beam.response(device), no_controls)
    beamlets = passed.beamlets(np.full(frames, own_mas))
    # Every limit is proportional to the exposure, so each is a highest or a lowest mAs.
    usage = problem.usage(model, beamlets, own_mas * frames) | other_usage(beamlets)
    highest = {name: own_mas / share for name, share in usage.items() if share > 0}
    lowest = {b.name: own_mas * b.usage(beamlets) for b in problem.bin_bounds if not b.is_upper}
    if problem.max_loss:
        lowest[NOISE] = own_mas * beamlets.factor_to_reach(problem.loss, problem.max_loss)
    low, high = max(lowest.values(), default=0.0), min(highest.values(), default=np.inf)

    offered = scanner.steady_exposures()
    if model.options.modes:
        offered = [(own.current_ma, own.pulse_ms)]
    elif not offered:  # without a machine's lists, the tube's own steps
        wanted = min(low if problem.max_loss else high, scanner.full_exposure_mas)
        steps = wanted + np.array([-1, 0, 1]) * scanner.tube.current_step_ma * own.pulse_ms / 1000
        offered = [(own.current_ma, own.pulse_ms)]
        offered += [tuple(np.ravel(tube_settings(mas[None], scanner))) for mas in steps]
    mas = np.prod(offered, axis=1) / 1000
    fitting = np.flatnonzero((mas >= low * (1 - _ROUNDING)) & (mas <= high * (1 + _ROUNDING)))
    if not len(fitting):
        binding = [name for name, limit in lowest.items() if limit == low and low > mas.min()]
        binding += [name for name, limit in highest.items() if limit == high and high < mas.max()]
        names = "; ".join(binding + [_CONSOLE] * bool(low <= high or len(binding) < 2))
        raise InfeasibleError(
            "CONSTRAINTS_INFEASIBLE",
            f"No single exposure meets these together: {names}. Relax one of them.",
            constraints=names,
        )
    rounded = mas[fitting].round(9)  # of equal exposures, the protocol's own comes first
    best = fitting[rounded.argmin() if problem.max_loss else rounded.argmax()]
    current_ma, pulse_ms = (np.full(frames, float(each)) for each in offered[best])
    program = Program(model.acquisition, device, no_controls, current_ma, pulse_ms)
    return RoundedScan(program, passed.beamlets(program.exposure_mas), passed)

"""A loss that no device of one material can get below, at a given dose.

Every bin may have any level of the material, and any fluence up to the open beam's at full current.
The floor, the device's shape and speed, and the user's limits are all dropped. Levels are tried at
17 steps of hardness. Both bounds hold by weak duality, however far their search has come.
"""

import numpy as np

from ffmservice.core.arrays import Array
from ffmservice.design.bins.alternating import minimise
from ffmservice.design.bins.feasible import FeasibleSet, LinearLimit
from ffmservice.design.controls.terms import log_polynomial
from ffmservice.design.losses.loss import Loss
from ffmservice.planning.model.response import Beamlets
from ffmservice.planning.model.scan_model import ScanModel

_STEPS = 7
_LEVELS = 17
_DAMPING = 0.5
_TINY = 1e-30


def least_stock_loss(model: ScanModel, like: Beamlets) -> float:
    """The stock loss is Σ g / w, and each bin is minimised on its own at a price λ of dose.

    The background's part is convex in the logarithms of each bin's signal and of the scatter that
    it sends, so it lies above its tangent there. A bin then costs g / qρ + λcq + β log q + const.
    """
    noise, loss = like.response.noise, model.image.fast_loss("stock")
    score, dose_msv = loss.score(like.information), model.dose.spent_msv(like)
    demand = score.slope * like.information**2
    used = demand > 1e-9 * demand.max()  # leaving out the others' noise and scatter only lowers it
    demand, most = demand[used], model.beam.full_fluence[used]
    # The search runs on the hardness nodes, and only its last step on all the levels.
    at_nodes = [like.response.dose_at_nodes(model.dose.cost_msv), noise.rho_at_nodes]
    at_nodes += [noise.variance_at_nodes, noise.sent_at_nodes] if like.excess else []
    tables = [np.maximum(each[:, used], _TINY).astype(float) for each in at_nodes]
    tangent = np.zeros((2, len(demand)))
    if like.excess:
        signal = like.primary_information() / like.excess.per_variance
        tangent = np.log([np.maximum(each[used], _TINY) for each in (signal, like.excess.sent)])

    price = score.loss / dose_msv
    for step in range(_STEPS):
        if step in (0, _STEPS - 1):
            costs, rho, *others = map(_at_levels, tables) if step else tables
            quantum, logs = demand / rho, np.zeros((2, *rho.shape))
            if like.excess:  # of the squared signal and of the scatter sent, for one photon
                logs = np.log([rho * others[0], others[1]])
        suffered, sent = _background_parts(like, used, demand, np.exp(tangent))
        slope, priced = sent - 2 * suffered, price * costs + _TINY * price
        root = np.sqrt(slope**2 + 4 * priced * quantum)
        fluence = np.where(
            slope > 0, 2 * quantum / (root + abs(slope)), (root - slope) / 2 / priced
        )
        log_fluence = np.log(fluence := np.minimum(fluence, most))
        values = quantum / fluence + priced * fluence + slope * log_fluence
        values += sent * logs[1] - suffered * logs[0]
        pick = values.argmin(axis=0), np.arange(len(demand))
        constant = suffered @ (1 + tangent[0]) - sent @ tangent[1]
        bound = float(values[pick].sum() + constant) - price * dose_msv
        found = np.outer((2, 1), log_fluence[pick]) + logs[:, *pick]
        tangent += _DAMPING * (found - tangent) * bool(like.excess)
        price *= np.clip(costs[pick] @ fluence[pick] / dose_msv, 0.5, 2) ** (
            1 if like.excess else 2
        )
    return max(bound, _TINY)


def least_loss(model: ScanModel, like: Beamlets, loss: Loss, steps: int) -> float:
    """For any loss whose reciprocal is concave. The background is dropped, so it is less tight."""
    rho = _at_levels(like.response.noise.rho_at_nodes)
    costs = (_at_levels(like.response.dose_at_nodes(model.dose.cost_msv)) / rho).min(axis=0)
    budget = LinearLimit("the dose", costs, model.dose.spent_msv(like))
    feasible = FeasibleSet(0.0, model.beam.full_fluence * rho.max(axis=0), [budget])
    start = like.primary_information()
    return minimise(loss, np.ones(costs.shape), feasible, start, max_steps=steps).lower_bound


def _at_levels(at_nodes: Array) -> Array:
    if len(at_nodes) == 1:
        return at_nodes.astype(float)
    powers = np.vander(np.linspace(-1, 1, _LEVELS), len(at_nodes))
    return np.exp(np.tensordot(powers, log_polynomial(at_nodes), axes=1))


def _background_parts(
    like: Beamlets, used: Array, demand: Array, signal_and_sent: Array
) -> tuple[Array, Array]:
    """The loss that the background causes in each bin, and that each bin's scatter causes."""
    background = like.response.noise.background
    if not background:
        return np.zeros(len(demand)), np.zeros(len(demand))
    harms, sent = np.zeros((2, *used.shape))
    harms[used], sent[used] = demand / signal_and_sent[0], signal_and_sent[1]
    received = background.kernel.received(sent) + background.electronic_variance
    return (harms * received)[used], (background.kernel.prices(harms) * sent)[used]

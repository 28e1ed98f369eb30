"""A loss that no device of one material can get below, at a given dose.

Every bin may have any level of the material, and any fluence up to the open beam's at full current.
The floor, the device's shape and speed, and the user's limits are all dropped. Levels are tried at
17 steps of hardness. Both bounds hold by weak duality, however far their search has come.
"""

import numpy as np

from ffmservice.core.arrays import Array
from ffmservice.design.bins.alternating import minimise
from ffmservice.design.bins.feasible import FeasibleSet, LinearLimit
from ffmservice.design.controls.terms import hardness_nodes
from ffmservice.design.losses.loss import Loss
from ffmservice.planning.model.response import Beamlets
from ffmservice.planning.model.scan_model import ScanModel

_STEPS = 7
_LEVELS = 17
_DAMPING = 0.5
_TINY = 1e-30
_LEAST = 1e-15
_AT_ONCE = 4096
"""Bins whose levels fit in the cache."""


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
    at_nodes = [like.response.dose_at_nodes(model.dose.cost_msv), noise.rho_at_nodes]
    at_nodes += [noise.variance_at_nodes, noise.sent_at_nodes] if like.excess else []
    logs = np.zeros((4, len(at_nodes[0]), len(demand)), np.float32)
    logs[: len(at_nodes)] = np.log([np.maximum(each[:, used], _TINY) for each in at_nodes])
    logs[2] += logs[1]  # the squared signal
    # For single precision, the units are a bin's mean loss and dose, and its most fluence.
    unit, log_most = score.loss / len(demand), np.log(most)
    logs[0] += np.log(most * len(demand) / dose_msv)
    logs[1] = np.log(demand / most / unit) - logs[1]
    tangent = np.zeros((2, len(demand)))
    if like.excess:
        signal = like.primary_information() / like.excess.per_variance
        tangent = np.log([np.maximum(each[used], _TINY) for each in (signal, like.excess.sent)])
        logs[2:] += np.outer((2, 1), log_most)[:, None]

    price = 1.0
    for step in range(_STEPS):
        # The search runs on the hardness nodes, and only its last step on all the levels.
        levels = _to_levels(logs.shape[1]) if step == _STEPS - 1 else np.eye(logs.shape[1])
        suffered, sent = np.divide(_background_parts(like, used, demand, np.exp(tangent)), unit)
        weights = np.array([suffered, sent], np.float32)
        values, costs, *found = np.concatenate(
            [
                _least_in_bins(levels.astype(np.float32) @ logs[..., some], weights[:, some], price)
                for some in (slice(at, at + _AT_ONCE) for at in range(0, len(demand), _AT_ONCE))
            ],
            axis=1,
            dtype=float,
        )
        constant = suffered @ (1 + tangent[0]) - sent @ tangent[1]
        bound = unit * (float(values.sum() + constant) - price * len(demand))
        tangent += _DAMPING * (found - tangent) * bool(like.excess)
        price *= float(np.clip(costs.mean(), 0.5, 2)) ** (1 if like.excess else 2)
    return max(bound, _TINY)


def _least_in_bins(logs: Array, weights: Array, price: float) -> Array:
    """Each bin's least cost, and there its dose and the logarithms of its signal and scatter.

    `logs` is [4, levels, bins]: dose, quantum loss, squared signal and scatter, at full fluence.
    `weights` holds the loss that the background causes in a bin, and that the bin's scatter causes.
    """
    (suffered, sent), (doses, quantum) = weights, np.exp(logs[:2])
    slope, priced = sent - 2 * suffered, price * doses + _LEAST
    wide = np.sqrt(slope**2 + 4 * priced * quantum) + abs(slope) + _LEAST
    fluence = np.clip(np.where(slope > 0, 2 * quantum / wide, wide / 2 / priced), _TINY, 1)
    log_fluence = np.log(fluence)
    values = quantum / fluence + priced * fluence + slope * log_fluence
    values += sent * logs[3] - suffered * logs[2]
    pick = values.argmin(axis=0), np.arange(len(sent))
    found = logs[2][pick] + 2 * log_fluence[pick], logs[3][pick] + log_fluence[pick]
    return np.array([values[pick], doses[pick] * fluence[pick], *found])


def least_loss(model: ScanModel, like: Beamlets, loss: Loss, steps: int) -> float:
    """For any loss whose reciprocal is concave. The background is dropped, so it is less tight."""
    rho = _at_levels(like.response.noise.rho_at_nodes)
    costs = (_at_levels(like.response.dose_at_nodes(model.dose.cost_msv)) / rho).min(axis=0)
    budget = LinearLimit("the dose", costs, model.dose.spent_msv(like))
    feasible = FeasibleSet(0.0, model.beam.full_fluence * rho.max(axis=0), [budget])
    start = like.primary_information()
    return minimise(loss, np.ones(costs.shape), feasible, start, max_steps=steps).lower_bound


def _at_levels(at_nodes: Array) -> Array:
    logs = np.log(np.maximum(at_nodes, _TINY), dtype=float)
    return np.exp(np.tensordot(_to_levels(len(at_nodes)), logs, axes=1))


def _to_levels(nodes: int) -> Array:
    """[levels, nodes]: the polynomial through the hardness nodes."""
    powers = np.vander(np.linspace(-1, 1, _LEVELS if nodes > 1 else 1), nodes)
    return powers @ np.linalg.inv(np.vander(hardness_nodes(nodes)))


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

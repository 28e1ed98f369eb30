"""A problem, in the terms of the control solver."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ffmservice.core.arrays import Array
from ffmservice.design.controls.motion import Motion
from ffmservice.design.controls.newton import Jacobian
from ffmservice.design.controls.solver import Modulator
from ffmservice.design.controls.terms import Coupled, LevelTable, Term, log_polynomial
from ffmservice.design.losses.loss import Score
from ffmservice.devices.base import Beam, Device, DeviceSettings, shapes_rows
from ffmservice.devices.motion import Axis
from ffmservice.planning.model.response import Beamlets
from ffmservice.planning.model.scan_model import ScanModel
from ffmservice.planning.optimise.problem import NOISE, PHOTONS, TUBE_LOAD, BinBound, DesignProblem


class BinGroups(ABC):
    """How the bins gather into the cells that a modulator tells apart.

    Values per photon come as [hardness nodes, views, rows, columns].
    """

    model: ScanModel
    modulator: Modulator
    _photons: Array
    """Each bin's fluence, over the exposure of one frame and the photons that pass."""
    _rho: Array
    _transmission: Array
    _gathered_axes: tuple[int, ...]

    @abstractmethod
    def beamlets(self, path: Array) -> Beamlets: ...

    @abstractmethod
    def _dose(self, per_photon: Array) -> Array: ...

    @abstractmethod
    def _per_photon(self) -> tuple[Array, Array]:
        """As `NoiseModel.per_photon`."""

    def noise(self, score: Score, about: Beamlets, power: float, at_most: float | None) -> Term:
        """A model of the loss that has its value and its slope at `about`.

        At a `power` of 1 and without a background, it bounds the loss from above. With one, the
        scatter in a view is taken to keep its shape, and to follow the priced sum of the rays.
        """
        parts = score.slope * about.information / power
        scale = float(parts.sum())
        if at_most is not None:
            scale = max(at_most - score.loss + scale, 0.1 * scale)
        parts = (parts / scale).astype(np.float32)

        def term(shares: Array, ratios: Array, sign: float) -> Term:
            values = shares.astype(np.float32) * (ratios if power == 1 else ratios**power)
            return self._term(NOISE, values, np.sum, sign * power)

        excess, noise = about.excess, about.response.noise
        ratios = (about.primary_information() / self._photons).astype(np.float32) / self._rho
        if not excess:
            return term(parts, ratios, -1)
        fluence = (about.fluence / self._photons).astype(np.float32)
        now, by_nodes = noise.per_photon(about.hardness), self._per_photon()
        variances, sent = (nodes / each for nodes, each in zip(by_nodes, now, strict=True))
        background = parts * (1 - 1 / excess.factor)
        prices = noise.scatter_prices(excess, parts)
        totals = np.maximum(background.sum(axis=(1, 2)), 1e-300)
        coupled = Coupled(
            term(background, ratios * (fluence / variances), -2),
            term(prices / totals[:, None, None], sent / fluence, 1),
            np.maximum(1 - prices.sum(axis=(1, 2)) / totals, 0),
        )
        return replace(term(parts / excess.factor, ratios, -1), coupled=coupled)

    def dose(self, name: str, per_photon: Array, at_most: float) -> Term:
        factor = (self._photons / at_most).astype(np.float32)
        return self._term(name, factor * self._dose(per_photon), np.sum)

    def sum_limits(self, problem: DesignProblem) -> list[Term]:
        limits = problem.all_dose_limits(self.model)
        terms = [self.dose(limit.name, limit.per_photon, limit.at_most) for limit in limits]
        shape = 1, *self.model.binning.shape
        if problem.total_photons:
            photons = np.broadcast_to(self._photons / problem.total_photons, shape)
            terms.append(self._term(PHOTONS, photons, np.sum))
        if problem.total_mas:
            frames = self.model.binning.frames_per_view[:, None, None] / np.prod(shape[2:])
            load = self._term(TUBE_LOAD, np.broadcast_to(frames / problem.total_mas, shape), np.sum)
            terms.append(Term(load.name, load.coefficients, filtered=False))
        return terms

    def cell_limit(self, bound: BinBound) -> Term:
        ratios = (self._photons / bound.photons).astype(np.float32)
        ratios = np.broadcast_to(ratios, self.model.binning.shape)[None]
        if bound.detected:
            ratios = ratios * self._transmission
        if bound.is_upper:
            return self._term(bound.name, ratios, np.max)
        return self._term(bound.name, 1 / ratios, np.max, -1.0)

    def _term(
        self, name: str, values: Array, gather: Callable[..., Array], power: float = 1.0
    ) -> Term:
        cells = gather(values, axis=self._gathered_axes).reshape(*values.shape[:2], -1)
        return Term(name, log_polynomial(cells.astype(np.float32, copy=False)), power)


class MovingGroups(BinGroups):
    """A device's controls and the tube's exposure are both free."""

    def __init__(
        self, model: ScanModel, device: Device[DeviceSettings], still: bool = False
    ) -> None:
        self.model, self._device = model, device
        self.beam = Beam.of(model.geometry)
        self._response = response = model.beam.response(device)
        self._rho = response.noise.rho_at_nodes
        self._transmission = response.transmission_at_nodes
        frames = model.binning.frames_per_view[:, None, None]
        self._photons = frames * model.geometry.solid_angle_sr()
        motion = _motion(model, device.axes)
        if still:
            motion.fall[1:] = motion.rise[1:] = 0
        self._gathered_axes = () if shapes_rows(device) else (2,)
        self._constant: Jacobian | None = None
        self.modulator = Modulator(self._levels, self._jacobian, response.table, motion)

    def beamlets(self, path: Array) -> Beamlets:
        filtering = self._response.table.at(self._device.levels(path[:, 1:], self.beam))
        fluence = path[:, 0, None, None] * np.exp(filtering.log_photons) * self._photons
        return Beamlets(self._response, fluence, filtering.hardness.astype(np.float32))

    def _dose(self, per_photon: Array) -> Array:
        return self._response.dose_at_nodes(per_photon)

    def _per_photon(self) -> tuple[Array, Array]:
        return self._response.noise.variance_at_nodes, self._response.noise.sent_at_nodes

    def _levels(self, controls_mm: Array) -> Array:
        return self._device.levels(controls_mm, self.beam).reshape(len(controls_mm), -1)

    def _jacobian(self, controls_mm: Array) -> Jacobian:
        if self._constant:
            return self._constant
        slopes = self._device.jacobian(controls_mm, self.beam)
        jacobian = Jacobian(slopes.reshape(len(slopes), -1, slopes.shape[-1]))
        self._constant = jacobian if len(slopes) == 1 else None
        return jacobian


class HeldGroups(BinGroups):
    """Only the exposure of each view is free; the beam keeps the shape that it has in `held`."""

    def __init__(self, model: ScanModel, held: Beamlets, exposure_mas: Array) -> None:
        self.model = model
        self._held = held.scaled(1 / exposure_mas[:, None, None])
        self._photons = self._held.fluence
        self._rho = (held.primary_information() / held.fluence).astype(np.float32)[None]
        self._transmission = held.transmission[None]
        self._gathered_axes = 2, 3
        no_controls = Jacobian(np.zeros((1, 1, 0)))
        self.modulator = Modulator(
            lambda controls_mm: np.zeros((len(controls_mm), 1)),
            lambda _: no_controls,
            LevelTable((0.0, 0.0), np.zeros(2), np.zeros(2)),
            _motion(model, ()),
        )

    def beamlets(self, path: Array) -> Beamlets:
        return self._held.scaled(path[:, 0, None, None])

    def _dose(self, per_photon: Array) -> Array:
        return self._held.mean(per_photon)[None]

    def _per_photon(self) -> tuple[Array, Array]:
        variance, sent = self._held.response.noise.per_photon(self._held.hardness)
        return variance[None], sent[None]


def _motion(model: ScanModel, axes: tuple[Axis, ...]) -> Motion:
    tube, protocol = model.acquisition.scanner.tube, model.acquisition.scanner.protocol
    slew_mas = tube.max_slew_ma_per_s / protocol.frame_rate_hz * protocol.pulse_ms / 1000
    least_mas = tube.min_current_ma * tube.min_pulse_ms / 1000
    rows = [(least_mas, model.acquisition.scanner.full_exposure_mas, slew_mas, slew_mas)]
    for axis in axes:
        fall, rise = axis.frame_steps(protocol)
        top_mm = axis.min_mm + axis.steps * axis.step_mm
        rows.append((axis.min_mm, top_mm, fall * axis.step_mm, rise * axis.step_mm))
    return Motion(model.binning.view_frames, *np.array(rows).T)

"""From the real frames of a program to the design bins."""

import numpy as np

from ffmservice.core.arrays import Array
from ffmservice.devices.base import Beam, shapes_rows
from ffmservice.geometry.acquisition import Binning
from ffmservice.planning.model.response import Beamlets, Response

_SAMPLES_PER_BIN = 4
_FRAMES_AT_ONCE = 64
_DEEPEST_SHADE = 1e18


class FrameTransmission:
    """What a path of the controls lets through to each bin, in every frame, for each mAs."""

    def __init__(self, binning: Binning, response: Response, controls_mm: Array) -> None:
        self._binning, self._response = binning, response
        geometry = binning.geometry()
        self._solid_angle_sr = geometry.solid_angle_sr()
        device, (_, rows, columns) = response.device, binning.shape
        along = 2 if shapes_rows(device) else 1
        across = _SAMPLES_PER_BIN // along
        beam = Beam.of(geometry.rebinned(rows * along, columns * across))
        distinct = controls_mm if device.axes else controls_mm[:1]
        means, brightest = [], np.exp(response.table.log_photons.max())
        self._brightest = float(brightest)
        for first in range(0, len(distinct), _FRAMES_AT_ONCE):
            levels = device.levels(distinct[first : first + _FRAMES_AT_ONCE], beam)
            if along == 1:
                levels = levels.mean(axis=1, keepdims=True)
            filtering = response.table.at(levels)
            photons = np.exp(filtering.log_photons)
            samples = np.stack(
                [
                    photons,
                    photons * filtering.hardness,
                    1 / photons,
                    np.minimum(brightest / photons, _DEEPEST_SHADE) ** 2,
                ]
            )
            total = sum(
                samples[..., row::along, column::across]
                for row in range(along)
                for column in range(across)
            )
            means.append(np.asarray(total / _SAMPLES_PER_BIN, np.float32))
        self._means = np.concatenate(means, axis=1)

    def beamlets(self, exposure_mas: Array) -> Beamlets:
        """The scan with this exposure in each frame."""
        exposed = np.maximum(exposure_mas, 1e-30)
        photons, weighted_hardness, reciprocal, squared = (
            self._sum_frames(means, factors)
            for means, factors in zip(
                self._means, (exposed, exposed, 1 / exposed, exposed**-2.0), strict=True
            )
        )
        frames = self._binning.frames_per_view[:, None, None]
        lit = np.add.reduceat(exposure_mas, self._binning.frame_edges[:-1])[:, None, None] > 0
        return Beamlets(
            self._response,
            photons * lit * self._solid_angle_sr,
            (weighted_hardness / photons).astype(np.float32),
            frames**2 / (photons * reciprocal),
            frames**3 * (self._brightest / photons) ** 2 / squared,
        )

    def _sum_frames(self, values: Array, factors: Array) -> Array:
        starts = self._binning.frame_edges[:-1]
        if len(values) == 1:
            return values * np.add.reduceat(factors, starts)[:, None, None]
        return np.add.reduceat(values * factors[:, None, None], starts)

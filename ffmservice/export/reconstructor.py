"""What a reconstructor needs of a modulated scan. See docs/formats.md for the keys."""

from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from ffmservice.core.arrays import Array
from ffmservice.core.npz import write_npz
from ffmservice.devices.base import Beam, shapes_rows
from ffmservice.devices.program import Program
from ffmservice.geometry.acquisition import Binning
from ffmservice.physics.detector import detected_shares
from ffmservice.physics.spectrum import tube_spectrum
from ffmservice.projection.redundancy import stock_weights
from ffmservice.reconstruction.hardening import BoneCorrection, WaterCorrection
from ffmservice.reconstruction.weights import count_weights

FORMAT_VERSION = 1

_LEVEL_NODES = 64
_MOST_ROWS, _MOST_COLUMNS = 32, 256
_MOST_VALUES = 1_000_000


def write_reconstructor(
    program: Program, path: Path, counts: Array | None = None, shares: Array | None = None
) -> None:
    """Write the air scan, the hardening corrections and the redundancy weights of every frame.

    `counts` makes the weights follow them; without it they are the stock ones. `shares` is what
    the ideal device passes of the open beam. Both are [views, rows, columns] on a design sinogram.
    """
    acquisition, device = program.acquisition, program.device
    full = acquisition.geometry()
    frames, rows, columns = full.shape
    flat = shares is None and not shapes_rows(device)
    rows = 1 if flat else min(rows, _MOST_ROWS, max(2, _MOST_VALUES // (frames * 64)))
    geometry = full.rebinned(
        rows, min(columns, _MOST_COLUMNS, max(48, _MOST_VALUES // (frames * rows)))
    )
    fine = Binning(acquisition, geometry.shape)
    levels = device.levels(program.controls_mm, Beam.of(geometry)).astype(np.float32)

    spectrum = tube_spectrum(acquisition.scanner)
    energies_kev = spectrum.energies_kev
    nodes = np.linspace(levels.min(), max(levels.max(), levels.min() + 1e-3), _LEVEL_NODES)
    signal = device.transmitted(nodes, spectrum) * energies_kev
    signal *= detected_shares(acquisition.scanner.detector, energies_kev)
    per_sr = np.exp(np.interp(levels, nodes, np.log(signal.sum(axis=1) + 1e-30)), dtype=np.float32)
    sr_per_mm2 = geometry.solid_angle_sr() / geometry.bin_area_mm2
    air = per_sr * (program.exposure_mas[:, None, None] * sr_per_mm2).astype(np.float32)
    if shares is not None:
        air *= refined(shares, Binning(acquisition, shares.shape), fine)

    if counts is None:
        weights = stock_weights(geometry)
    else:
        design = Binning(acquisition, counts.shape)
        per_frame = np.maximum(counts / design.frames_per_view[:, None, None], 1e-6 * counts.max())
        middle = np.exp(np.log(per_frame).mean(axis=1, keepdims=True))
        weights = count_weights(geometry, refined(middle, design, fine)[:, :1])
    water = WaterCorrection.fit(nodes, energies_kev, signal)
    arrays: dict[str, ArrayLike] = {
        "format_version": FORMAT_VERSION,
        "source_angle_deg": geometry.angle_deg % 360,
        "u_mm": geometry.u_mm,
        "v_mm": geometry.v_mm,
        "air_kev_per_mm2": air,
        "level": levels.astype(np.float16),
        "hardening_levels": nodes,
        "hardening_coefficients": water.coefficients,
        "bone_coefficients_per_mm": BoneCorrection.fit(water, energies_kev, signal).coefficients,
        "reconstruction": "stock" if counts is None else "statistical",
        "redundancy_weights": weights.astype(np.float16),
    }
    write_npz(path, arrays)


def refined(values: Array, coarse: Binning, fine: Binning) -> Array:
    """The value of the bin of `coarse` that the middle of each bin of `fine` lies in."""
    views = np.searchsorted(coarse.frame_edges, fine.view_frames, side="right") - 1
    rows, columns = (
        ((np.arange(new) + 0.5) * old / new).astype(int)
        for old, new in zip(values.shape[1:], fine.shape[1:], strict=True)
    )
    return values.astype(np.float32)[:, rows][:, :, columns][views]

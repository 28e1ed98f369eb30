"""The CT dose index of a scanner's protocol, which ties modelled mAs to measured mGy."""

from dataclasses import dataclass

import numpy as np

from ffmservice.core.arrays import Array
from ffmservice.core.errors import InputError
from ffmservice.core.progress import Progress, silent
from ffmservice.dose.direct import BinSource
from ffmservice.dose.interactions import JOULES_PER_KEV, absorption_per_mm
from ffmservice.dose.transport import Phantom, batch_sizes, mean_and_error, run_batches
from ffmservice.geometry.acquisition import Acquisition, Binning
from ffmservice.geometry.grid import Grid, Volume
from ffmservice.geometry.scanner import Scanner
from ffmservice.physics.materials import material
from ffmservice.physics.spectrum import tube_spectrum

_PMMA = material("Polymethyl Methacralate (Lucite, Perspex)")
_AIR = material("Air, Dry (near sea level)")
_PHANTOM_LENGTH_MM = 150.0
_SLICE_MM = 25.0
_CHAMBER_LENGTH_MM = 100.0
_HOLE_RADIUS_MM = 6.5
_HOLE_DEPTH_MM = 10.0
_DIAMETERS_MM = 50.0, 600.0
_BINS = 90, 3, 128
_VACUUM, _BODY, _CENTER, _PERIPHERY = range(4)
_MGY_PER_KEV_PER_GRAM = JOULES_PER_KEV * 1e6
_PLAUSIBLE_FACTOR = 3.0


@dataclass(frozen=True)
class Ctdi:
    """Air kerma for one scan, or for one turn of a helix."""

    phantom_mm: float
    beam_mm: float
    center_mgy: float
    periphery_mgy: float
    weighted_mgy: float
    standard_error_mgy: float
    """Of the weighted value."""


def simulate_ctdi(
    scanner: Scanner,
    beam_mm: float | None = None,
    histories: int = 8_000_000,
    progress: Progress = silent,
) -> Ctdi:
    """CTDIw in the protocol's phantom, with the bowtie, and the longest beam unless one is given.

    The integral along a 100 mm chamber is divided by the beam's length or by 100 mm, whichever
    is less, as is usual for cone beams.
    """
    protocol = scanner.protocol
    beam_mm = scanner.beam_length_mm if beam_mm is None else beam_mm
    if not 0.1 <= beam_mm <= 1000:
        raise InputError("BEAM_INVALID", f"The beam is {beam_mm:g} mm long; give 0.1 to 1000 mm.")
    if not _DIAMETERS_MM[0] <= protocol.ctdi_phantom_mm <= _DIAMETERS_MM[1]:
        raise InputError(
            "PHANTOM_INVALID",
            f"ctdi_phantom_mm is {protocol.ctdi_phantom_mm:g}. It is the diameter in mm, between "
            f"{_DIAMETERS_MM[0]:g} and {_DIAMETERS_MM[1]:g}: 160 for a head, 320 for a body.",
        )
    energies_kev, source = _source(scanner.with_protocol(pitch=0, tilt_deg=0), beam_mm)
    media = _media(protocol.ctdi_phantom_mm)
    densities = np.array([0, 1, 1, 1]) * _PMMA.density_g_cm3
    phantom = Phantom(media, [_PMMA], np.zeros(4, int), densities, float(energies_kev.max()))

    # Collisions in the plastic count the photons' track length there, and so their fluence.
    table_kev = np.geomspace(1, energies_kev.max(), 200)
    air_mm2_per_g = absorption_per_mm(_AIR, table_kev) / _AIR.density_g_cm3 * 1000
    kerma = table_kev * air_mm2_per_g / _PMMA.attenuation_per_mm(table_kev)
    volumes_mm3 = np.bincount(media.values.ravel())[_CENTER:] * media.grid.voxel_volume_mm3
    sizes = batch_sizes(histories)

    def work(batch: int, random: np.random.Generator) -> list[float]:
        found = phantom.transport(*source.draw(sizes[batch], random), random)
        region = media.values.take(found.voxel)
        in_hole = np.flatnonzero(region >= _CENTER)
        scores = np.interp(found.incident_kev[in_hole], table_kev, kerma)
        center, periphery = np.bincount(region[in_hole] - _CENTER, scores, 2) / volumes_mm3
        return [center, periphery, (center + 2 * periphery) / 3]

    totals = np.array(list(run_batches(work, len(sizes), 0, progress)))
    scale = source.photons * _MGY_PER_KEV_PER_GRAM * max(1, _CHAMBER_LENGTH_MM / beam_mm)
    mean, error = mean_and_error(totals * scale, sizes)
    center, periphery, weighted = mean.tolist()
    return Ctdi(protocol.ctdi_phantom_mm, beam_mm, center, periphery, weighted, float(error[2]))


def calibrated(scanner: Scanner, simulated_mgy: float, measured_mgy: float) -> Scanner:
    """The scanner whose CTDIw is the measured one, where `scanner` gives `simulated_mgy`."""
    output_scale = scanner.tube.output_scale * measured_mgy / max(simulated_mgy, 1e-30)
    if not 1 / _PLAUSIBLE_FACTOR <= output_scale <= _PLAUSIBLE_FACTOR:
        raise InputError(
            "CALIBRATION_IMPLAUSIBLE",
            f"A measured CTDIw of {measured_mgy:g} mGy would scale the tube's output by "
            f"{output_scale:.3g}. Check the unit, and the protocol's kVp, mAs and phantom.",
        )
    return scanner.changed(tube=scanner.tube.changed(output_scale=output_scale))


def _source(scanner: Scanner, beam_mm: float) -> tuple[Array, BinSource]:
    protocol, bowtie, spectrum = scanner.protocol, scanner.bowtie, tube_spectrum(scanner)
    acquisition = Acquisition(scanner, (0, 0, 0), "HFS", (-beam_mm / 2, beam_mm / 2))
    binning = Binning(acquisition, (min(_BINS[0], protocol.frames), *_BINS[1:]))
    geometry = binning.geometry()
    fan_deg = np.degrees(geometry.fan_angle_rad())
    thickness_mm = np.interp(fan_deg, bowtie.fan_angle_deg, bowtie.thickness_mm)
    per_mm = material(bowtie.material).attenuation_per_mm(spectrum.energies_kev)
    per_sr_mas = spectrum.photons[:, None] * np.exp(-np.outer(per_mm, thickness_mm))
    mas = binning.frames_per_view * protocol.current_ma * protocol.pulse_ms / 1000
    photons = np.einsum("ec,v,rc->evrc", per_sr_mas, mas, geometry.solid_angle_sr())
    return spectrum.energies_kev, BinSource(geometry, spectrum.energies_kev, photons)


def _media(diameter_mm: float) -> Volume:
    size = int(np.ceil(diameter_mm))
    grid = Grid.centered((round(_PHANTOM_LENGTH_MM / _SLICE_MM), size, size), (_SLICE_MM, 1, 1))
    x, y, z = np.abs(np.moveaxis(grid.centers_mm(), -1, 0))
    radius, ring = np.hypot(x, y), diameter_mm / 2 - _HOLE_DEPTH_MM
    to_hole = np.hypot(np.maximum(x, y) - ring, np.minimum(x, y))
    media = np.where(radius < diameter_mm / 2, _BODY, _VACUUM).astype(np.uint16)
    media[(radius < _HOLE_RADIUS_MM) & (z < _CHAMBER_LENGTH_MM / 2)] = _CENTER
    media[(to_hole < _HOLE_RADIUS_MM) & (z < _CHAMBER_LENGTH_MM / 2)] = _PERIPHERY
    return Volume(media, grid)

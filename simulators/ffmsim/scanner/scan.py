"""A simulated scan: expected readings once, and then as many noisy ones as are wanted."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ffmservice.core.arrays import Array
from ffmservice.core.progress import Progress, part, silent
from ffmservice.core.settings import Settings
from ffmservice.core.threads import in_parallel
from ffmservice.devices.program import Program
from ffmservice.geometry.grid import Volume
from ffmservice.geometry.resampling import resample
from ffmservice.geometry.views import ScanGeometry
from ffmservice.physics.contrast import ContrastTask, relative_contrast
from ffmservice.physics.detector import detected_shares
from ffmservice.physics.hounsfield import HounsfieldTable, read_hounsfield_table
from ffmservice.physics.materials import BONE, REFERENCE_KEV, WATER_PER_MM
from ffmservice.reconstruction.hardening import BoneCorrection, WaterCorrection
from ffmsim.scanner.exposure import Exposure, sampling
from ffmsim.scanner.rays import path_lengths
from ffmsim.scanner.response import SignalTable
from ffmsim.scanner.scatter import Scatterer
from ffmsim.scanner.subject import water_and_bone

_COARSEST_VOXEL_MM = 2.5
_GAUSSIAN_FROM_PHOTONS = 300
_LEAST_SIGNAL_KEV = REFERENCE_KEV / 2


class Physics(Settings):
    """What is simulated besides the primary photons and their quantum noise."""

    detector_response: bool = True
    """Off, the detector absorbs every photon."""
    electronic_noise: bool = True
    scatter: bool = True


@dataclass(frozen=True, eq=False)
class SimulatedScan:
    """Expected values, each [views, rows, columns]. Signals are absorbed energy."""

    exposure: Exposure
    air_kev: Array
    primary_kev: Array
    scatter_kev: Array
    photons: Array
    """Detected, scatter included."""
    quantum_variance: Array
    electronic_variance: Array
    """[views]"""
    correction: WaterCorrection
    bone_correction: BoneCorrection
    scatter_variance: Array
    """Its part of `quantum_variance`."""
    scatter_error: float = 0.0
    """The relative standard error that the transport leaves in the scatter's mean level."""

    @property
    def geometry(self) -> ScanGeometry:
        return self.exposure.geometry

    def information(self) -> Array:
        """The inverse variance of each bin's logarithm."""
        variance = self.quantum_variance + self.electronic_variance[:, None, None]
        return self.primary_kev**2 / np.maximum(variance, np.float32(1e-20))

    def readings(self, seed: int | Sequence[int]) -> Array:
        """One noisy scan, in keV. Electronic noise can make a reading negative."""
        views = range(len(self.air_kev))
        return np.stack([self._draw(view, seed, 1)[0] for view in views])

    def line_integrals(self, signal_kev: Array, correct_scatter: bool = True) -> Array:
        """At 70 keV, after the air scan, the mean scatter and the hardening in water."""
        signal_kev = signal_kev - self.scatter_kev if correct_scatter else signal_kev
        return np.stack([self._corrected(signal, view) for view, signal in enumerate(signal_kev)])

    def noisy_line_integrals(self, seed: int | Sequence[int], repeats: int) -> Array:
        """[views, rows, columns, repeats], whatever the number of threads."""
        out = np.empty((*self.air_kev.shape, repeats), np.float32)

        def fill(start: int, stop: int) -> None:
            for view in range(start, stop):
                signal_kev = self._draw(view, seed, repeats) - self.scatter_kev[view]
                out[view] = self._corrected(signal_kev, view).transpose(1, 2, 0)

        in_parallel(fill, len(out))
        return out

    def _draw(self, view: int, seed: int | Sequence[int], repeats: int) -> Array:
        """A Poisson number of photons, each with its own energy; a Gaussian where they are many."""
        rng = np.random.Generator(np.random.SFC64([view, *np.ravel(seed).tolist()]))
        photons, mean = self.photons[view], self.primary_kev[view] + self.scatter_kev[view]
        quantum, electronic = self.quantum_variance[view], self.electronic_variance[view]
        normal = rng.standard_normal((repeats, *mean.shape), np.float32)
        signal = normal * np.sqrt(quantum + electronic) + mean
        few = photons < _GAUSSIAN_FROM_PHOTONS
        if few.any():
            expected = np.maximum(photons[few], np.float32(1e-20))
            counts, each_kev = rng.poisson(expected, (repeats, len(expected))), mean[few] / expected
            spread = np.maximum(quantum[few] / expected - each_kev**2, 0)
            noise = normal[:, few] * np.sqrt(counts * spread + electronic)
            signal[:, few] = counts * each_kev + noise
        return signal

    def _corrected(self, signal_kev: Array, view: int) -> Array:
        # A reading within the noise of what was subtracted says only that the ray is dark.
        background = self.scatter_variance[view] + self.electronic_variance[view]
        floor = np.maximum(np.sqrt(background) / 2, np.float32(_LEAST_SIGNAL_KEV))
        measured = np.log(np.maximum(self.air_kev[view], floor) / np.maximum(signal_kev, floor))
        return self.correction.apply(measured, self.exposure.levels[view])


class ProjectedPatient:
    """A patient in a scanner's beam, projected once for any number of exposures.

    `insert`, in shares of each voxel, is projected into `insert_mm` but is no part of the patient.
    """

    def __init__(
        self,
        ct: Volume,
        geometry: ScanGeometry,
        table: HounsfieldTable | None = None,
        insert: Volume | None = None,
        progress: Progress = silent,
    ) -> None:
        pixel_mm = np.diff(geometry.u_edges_mm[:2])[0] * geometry.source_axis_mm
        pixel_mm /= geometry.source_detector_mm
        voxel_mm = min(max(ct.grid.spacing_mm.min(), 0.8 * pixel_mm), _COARSEST_VOXEL_MM)
        self.table = table or read_hounsfield_table()
        volumes, self.grid = water_and_bone(ct, self.table, geometry, voxel_mm)
        self._scatterer = Scatterer(ct, self.table)
        self._shares = volumes
        if insert is not None:
            volumes = np.concatenate([volumes, resample(insert, self.grid)[None]])
        self._paths_mm = path_lengths(volumes, self.grid, geometry, progress)

    @functools.cached_property
    def attenuation(self) -> Volume:
        """The truth, in 1/mm at 70 keV."""
        bone_per_mm = float(BONE.attenuation_per_mm(REFERENCE_KEV))
        return Volume(WATER_PER_MM * self._shares[0] + bone_per_mm * self._shares[1], self.grid)

    def expose(
        self,
        exposure: Exposure,
        physics: Physics,
        histories: int = 1_000_000,
        seed: int = 0,
        progress: Progress = silent,
    ) -> SimulatedScan:
        """The expected readings. `histories` and `seed` are those of the scatter's transport."""
        geometry, detector = exposure.geometry, exposure.device.scanner.detector
        energies_kev, shares = exposure.spectrum.energies_kev, _detected(exposure, physics)
        air_signal = exposure.node_photons * shares * energies_kev
        air_kev = exposure.per_bin(air_signal.sum(axis=1))
        response = SignalTable(exposure, shares, self._paths_mm)
        photons, primary_kev, variance = response.sums(self._paths_mm[0], self._paths_mm[1])
        scattered, error = np.broadcast_to(np.float32(0), (3, *air_kev.shape)), 0.0
        if physics.scatter and detector.grid_scatter_transmission:
            scattered, error = self._scatterer.sums(
                exposure, air_kev, primary_kev, physics.detector_response, histories, seed, progress
            )
            photons += scattered[0]
            variance += scattered[2]
        pixels = geometry.bin_area_mm2 / (detector.column_pitch_mm * detector.row_pitch_mm)
        electronic = physics.electronic_noise * detector.electronic_noise_kev**2 * pixels
        water = WaterCorrection.fit(exposure.level_nodes, energies_kev, air_signal)
        return SimulatedScan(
            exposure,
            air_kev,
            primary_kev,
            scattered[1],
            photons,
            variance,
            (electronic * exposure.frames).astype(np.float32),
            water,
            BoneCorrection.fit(water, energies_kev, air_signal),
            scattered[2],
            error,
        )

    @property
    def insert_mm(self) -> Array:
        return self._paths_mm[2]

    def relative_contrast(
        self, exposure: Exposure, physics: Physics, task: ContrastTask, primary_kev: Array
    ) -> Array:
        """What a faint detail takes from each bin's `primary_kev`, over what it takes at 70 keV."""
        contrast = relative_contrast(task, exposure.spectrum.energies_kev)
        response = SignalTable(exposure, _detected(exposure, physics) * contrast, self._paths_mm)
        taken_kev = response.sums(self._paths_mm[0], self._paths_mm[1])[1]
        return np.asarray(taken_kev / np.maximum(primary_kev, np.float32(1e-30)))


def simulate(
    ct: Volume,
    program: Program,
    physics: Physics | None = None,
    pixel_mm: float = 2.5,
    table: HounsfieldTable | None = None,
    progress: Progress = silent,
) -> SimulatedScan:
    """Scan the patient `ct` under `program`, with pixels binned to `pixel_mm` at the isocentre."""
    exposure = Exposure.of(program, sampling(program.acquisition, pixel_mm))
    subject = ProjectedPatient(ct, exposure.geometry, table, progress=part(progress, 0, 0.5))
    return subject.expose(exposure, physics or Physics(), progress=part(progress, 0.5, 1))


def _detected(exposure: Exposure, physics: Physics) -> Array:
    energies_kev = exposure.spectrum.energies_kev
    if physics.detector_response:
        return detected_shares(exposure.device.scanner.detector, energies_kev)
    return np.ones(len(energies_kev))

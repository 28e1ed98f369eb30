"""What the pilot cost, by the plan's own transport and sensitivity map."""

from dataclasses import replace

import numpy as np

from ffmservice.core.arrays import Array
from ffmservice.core.errors import InputError
from ffmservice.core.warnings import CodedWarning
from ffmservice.devices.base import Beam
from ffmservice.devices.registry import create_device
from ffmservice.geometry.acquisition import Acquisition, Binning
from ffmservice.geometry.case import Case
from ffmservice.geometry.pilot import PilotExposure
from ffmservice.geometry.scanner import Scanner
from ffmservice.geometry.views import ScanGeometry
from ffmservice.physics.detector import detected_shares
from ffmservice.physics.spectrum import node_shares, tube_spectrum
from ffmservice.planning.model.anatomy import MILLI, Anatomy
from ffmservice.planning.options import PlanOptions

_HISTORIES = 100_000
_LINES = 14
_PROTOCOL_BINS = (36, 24, 48)
UNKNOWN_DOSE = CodedWarning(
    "PILOT_DOSE_UNKNOWN",
    "The pilot's dose is unknown, and was not counted against the budget. Give it with "
    "--pilot-set dose_msv=MSV, or its charge with --pilot-set mas=MAS.",
)


def pilot_dose(
    case: Case, anatomy: Anatomy, acquisition: Acquisition, options: PlanOptions
) -> tuple[float, list[str]]:
    """The mSv, and warnings. The pilot is taken to come from the planned scanner and bowtie."""
    total_msv = case.pilot_dose_msv
    for exposure in case.pilot.exposures:
        scanner = _at_voltage(acquisition.scanner, exposure.kvp)
        exposure = exposure if exposure.geometry else _as_protocol(exposure, case, acquisition)
        total_msv += MILLI * _sieverts(exposure, scanner, anatomy, options)
    return total_msv, [UNKNOWN_DOSE] * (case.pilot.dose_unknown and not total_msv)


def _at_voltage(scanner: Scanner, kvp: float | None) -> Scanner:
    if kvp is None or kvp == scanner.protocol.kvp:
        return scanner
    if not scanner.tube.min_kvp <= kvp <= scanner.tube.max_kvp or scanner.tube.spectrum_kev:
        raise InputError(
            "PILOT_DOSE_UNKNOWN",
            f"The pilot was taken at {kvp:g} kV, for which {scanner.name} has no spectrum. "
            "Give its dose with --pilot-set dose_msv=MSV.",
        )
    return scanner.with_protocol(kvp=kvp)


def _as_protocol(exposure: PilotExposure, case: Case, acquisition: Acquisition) -> PilotExposure:
    """A volume's beam: the protocol's orbit, over the length of the image."""
    from ffmservice.reconstruction.pilots.field import field_depth_mm

    field = (case.pilot.depth_mm or field_depth_mm(case.ct)).grid.corners_mm()
    half_mm = np.ptp(field @ acquisition.gantry_axes[1]) / 2
    beam_mm = acquisition.scanner.beam_length_mm / 2
    x, y, z = field.mean(axis=0).tolist()
    turn = replace(
        acquisition,
        scanner=acquisition.scanner.with_protocol(pitch=0),
        isocenter_mm=(x, y, z),
        field_mm=(-half_mm, half_mm),
        travel_mm=(0.0, 0.0),
    )
    views = min(_PROTOCOL_BINS[0], turn.frame_count)
    # One long turn stands for a helix, whose narrower beam spreads the same charge along it.
    mas = np.sum(exposure.mas or 0) * min(1, beam_mm / half_mm) / views
    geometry = Binning(turn, (views, *_PROTOCOL_BINS[1:])).geometry()
    return replace(exposure, geometry=geometry, mas=np.full(views, mas))


def _sieverts(
    exposure: PilotExposure, scanner: Scanner, anatomy: Anatomy, options: PlanOptions
) -> float:
    # These need kernels, which are slow to import, and most cases have no pilot to pay for.
    from ffmservice.dose.direct import simulate_dose
    from ffmservice.dose.model import build_dose_model

    geometry, weights = exposure.geometry, anatomy.effective_sv_per_j
    assert geometry is not None
    if not options.scatter:
        model = build_dose_model(
            anatomy.hu, options.table, geometry, scanner.protocol.kvp, scatter=False, seed=0
        )
        photons = _photons(exposure, geometry, scanner, model.energies_kev)
        return float(np.sum(photons * model.per_photon(weights), dtype=float))
    # One total needs far fewer histories than the model's map of every beamlet.
    lines_kev = np.geomspace(scanner.protocol.kvp / 7, scanner.protocol.kvp, _LINES)
    photons = _photons(exposure, geometry, scanner, lines_kev)
    found = simulate_dose(
        anatomy.hu, options.table, geometry, lines_kev, photons, _HISTORIES, options.seed, [weights]
    )
    return float(found.totals[0])


def _photons(
    exposure: PilotExposure, geometry: ScanGeometry, scanner: Scanner, nodes_kev: Array
) -> Array:
    """[nodes, views, rows, columns]"""
    bowtie, spectrum = create_device("bowtie", scanner), tube_spectrum(scanner)
    thickness_mm = bowtie.levels(np.zeros((1, 0)), Beam.of(geometry))[0, 0]
    passed = bowtie.transmitted(thickness_mm, spectrum)
    if exposure.air_photons is not None:
        detected = passed @ detected_shares(scanner.detector, spectrum.energies_kev)
        sr_mas = np.maximum(exposure.air_photons, 0) / detected
    else:
        sr_mas = np.asarray(exposure.mas)[:, None, None] * geometry.solid_angle_sr()
    by_node = (passed @ node_shares(spectrum.energies_kev, nodes_kev)).T
    return by_node[:, None, None].astype(np.float32) * sr_mas.astype(np.float32)

"""The protocols that a search may choose from, each as a whole `Scanner`."""

import itertools
import math
from dataclasses import replace

import numpy as np

from ffmservice.core.errors import InputError
from ffmservice.geometry.acquisition import Acquisition
from ffmservice.geometry.plausibility import check_plausible
from ffmservice.geometry.scanner import Scanner
from ffmservice.geometry.views import ScanGeometry
from ffmservice.planning.options import PlanOptions

ARC_STEP_DEG = 35.0
_COVERING_BINS = 96, 24, 64


def orbits(named: Scanner, options: PlanOptions) -> list[Scanner]:
    """Each fan mode, arc and start, with the foil of `named` and the voltage nearest its own."""
    if options.modes:
        return [within_stops(mode) for mode in options.modes]
    if options.search_protocol:
        kvp = min(_voltages(named, options), key=lambda kvp: abs(kvp - named.protocol.kvp))
        named = named.with_protocol(kvp=kvp)
    shapes = [named]
    if options.search_protocol and named.machine and not named.protocol.pitch:
        shapes += [
            _in_fan(named, name, arc.degrees, arc.frame_count)
            for name, fan in sorted(named.machine.fans.items())
            for arc in fan.arcs
            if (name, arc.degrees) != (_fan_name(named), abs(named.protocol.arc_deg))
        ]
    turned = options.search_protocol or options.search_arc_start
    return [each for shape in shapes for each in (_starts(shape) if turned else [shape])]


def spectra(orbit: Scanner, options: PlanOptions) -> list[Scanner]:
    """Each voltage, foil and bowtie that goes with `orbit`."""
    if options.modes:
        return [orbit]
    tube, machine = orbit.tube, orbit.machine if options.search_protocol else None
    foils, bowties = [tube.filters_mm], [orbit.bowtie]
    if machine and not tube.spectrum_kev:  # a measured spectrum holds for its own settings only
        foils += [foil for _, foil in sorted(machine.foils.items()) if foil not in foils]
    # A modulator takes the bowtie's place, so only the others have a choice of one.
    if machine and orbit.fan and options.device in ("none", "bowtie"):
        bowties += [each for _, each in sorted(orbit.fan[1].bowties.items()) if each not in bowties]
    return [
        orbit.changed(tube=tube.changed(filters_mm=foil), bowtie=bowtie).with_protocol(kvp=kvp)
        for kvp, foil, bowtie in itertools.product(_voltages(orbit, options), foils, bowties)
    ]


def within_stops(scanner: Scanner) -> Scanner:
    """With the arc turned as little as will keep the gantry between its stops."""
    protocol = scanner.protocol
    if not scanner.machine:
        return scanner
    start_deg = scanner.machine.reachable_start_deg(protocol.start_angle_deg, protocol.arc_deg)
    return scanner.with_protocol(start_angle_deg=start_deg)


def highest_kvp(named: Scanner, options: PlanOptions) -> float:
    scanners = [named, *options.modes, *spectra(named, options)]
    return max(each.protocol.kvp for each in scanners)


def covering(acquisition: Acquisition, options: PlanOptions) -> ScanGeometry | None:
    """A full turn that holds the rays of every candidate, if any differs from `acquisition`."""
    named = acquisition.scanner
    scanners = [named, *orbits(named, options)]
    if all(each == named for each in scanners) or named.protocol.pitch:
        return None
    fields_mm = [each.collimated_mm(*acquisition.field_mm) for each in scanners]
    widths_mm = [each.detector.u_range_mm for each in scanners]
    turn = replace(
        acquisition,
        scanner=named.with_protocol(arc_deg=360, frames=_COVERING_BINS[0]),
        field_mm=(float(np.min(fields_mm)), float(np.max(fields_mm))),
    )
    geometry = replace(turn.geometry(), u_edges_mm=np.array([np.min(widths_mm), np.max(widths_mm)]))
    return geometry.rebinned(*_COVERING_BINS[1:])


def titled(chosen: Scanner, named: Scanner) -> Scanner:
    """A mode that the search has put together is not the named one, and must not bear its name."""
    if chosen.name != named.name or chosen.digest() == named.digest():
        return chosen
    return chosen.changed(name=f"{named.name}-adapted")


def unlisted_voltages(scanner: Scanner, options: PlanOptions) -> list[float]:
    """Those of `search_kvp` that a search of the machine's own choices leaves out."""
    if not (options.search_protocol and scanner.machine):
        return []
    listed = {*scanner.machine.voltages_kv, (options.shipped or options.scanner).protocol.kvp}
    return sorted(set(options.search_kvp) - listed)


def _voltages(scanner: Scanner, options: PlanOptions) -> list[float]:
    tube, own = scanner.tube, {scanner.protocol.kvp}
    if not options.search_protocol:
        return sorted(own | set(options.search_kvp))
    if options.search_kvp:
        return sorted(set(options.search_kvp) - set(unlisted_voltages(scanner, options)) or own)
    listed = scanner.machine.voltages_kv if scanner.machine and not tube.spectrum_kev else ()
    return sorted(own | {kvp for kvp in listed if tube.min_kvp <= kvp <= tube.max_kvp})


def _starts(scanner: Scanner) -> list[Scanner]:
    arc_deg = scanner.protocol.arc_deg
    if abs(arc_deg) == 360:
        return [scanner]
    first, last = scanner.machine.start_range_deg(arc_deg) if scanner.machine else (0, 360)
    first, last = math.ceil(first), math.floor(last)
    starts_deg = np.linspace(first, last, math.ceil((last - first) / ARC_STEP_DEG) + 1).round()
    return [scanner.with_protocol(start_angle_deg=deg) for deg in sorted(set(starts_deg % 360))]


def _fan_name(scanner: Scanner) -> str | None:
    return scanner.fan[0] if scanner.fan else None


def _in_fan(named: Scanner, name: str, arc_deg: float, frames: int) -> Scanner:
    assert named.machine
    fan, own = named.machine.fans[name], name == _fan_name(named)
    bowties = [each for _, each in sorted(fan.bowties.items())]
    arc_deg = math.copysign(arc_deg, named.protocol.arc_deg)
    try:
        scanner = named.changed(
            detector=named.detector
            if own
            else named.detector.changed(offset_mm=fan.panel_offset_mm),
            bowtie=named.bowtie if own or named.bowtie in bowties else bowties[0],
            protocol=named.protocol.changed(arc_deg=arc_deg, frames=frames),
        )
    except InputError as error:
        raise InputError(
            error.reason, f"The machine's fan {name!r} over {abs(arc_deg):g}° cannot run. {error}"
        ) from error
    return within_stops(scanner)


def check_scanners(options: PlanOptions) -> None:
    for each in (options.scanner, *options.modes, *spectra(options.scanner, options)):
        check_plausible(each)

"""Which schedules a simulated scanner can be set up for."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from ffmservice.core.errors import InputError
from ffmservice.devices.program import Program
from ffmservice.geometry.scanner import Scanner


def check_mode(saved: Sequence[Scanner], program: Program) -> None:
    """Refuse a program unless it is for a `saved` mode, or for one adapted from it.

    Raises:
        InputError: CONTEXT_MISMATCH, or SCHEDULE_INVALID if it breaks this machine's limits.
    """
    wanted = program.acquisition.scanner
    digest = wanted.digest()
    own = next((mode for mode in saved if digest in _digests(mode, wanted)), None)
    if own is None:
        raise InputError(
            "CONTEXT_MISMATCH",
            f"The schedule is for another scanner than this {saved[0].name}. "
            "Plan with its settings.",
        )
    # The digest leaves the machine out, and a schedule of release 0.1.0 was planned without one.
    if own.machine and wanted.machine:
        here = replace(program.acquisition, scanner=wanted.changed(machine=own.machine))
        if faults := replace(program, acquisition=here).violations():
            raise InputError(
                "SCHEDULE_INVALID", f"{' '.join(faults[:3])} Plan with this machine's settings."
            )


def _digests(mode: Scanner, wanted: Scanner) -> Iterator[str]:
    """Of `mode` under the wanted protocol, and with those wanted parts that its machine has."""
    changes: dict[str, object] = {"protocol": wanted.protocol}
    yield mode.model_copy(update=changes).digest()
    if not mode.machine:
        return
    changes["name"] = f"{mode.name}-adapted"
    if wanted.tube.filters_mm in mode.machine.foils.values():
        changes["tube"] = mode.tube.changed(filters_mm=wanted.tube.filters_mm)
    for name, fan in mode.machine.fans.items():
        is_own = bool(mode.fan and mode.fan[0] == name)
        if wanted.bowtie in fan.bowties.values() or (is_own and wanted.bowtie == mode.bowtie):
            offset_mm = mode.detector.offset_mm if is_own else fan.panel_offset_mm
            parts = {
                "bowtie": wanted.bowtie,
                "detector": mode.detector.changed(offset_mm=offset_mm),
            }
            yield mode.model_copy(update=changes | parts).digest()

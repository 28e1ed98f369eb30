"""`ffm ctdi`"""

import contextlib
import json
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

import typer

from ffmservice.cli import terminal
from ffmservice.core.errors import InputError


def command(
    scanner: Annotated[str, typer.Argument(help="A preset's name, or a scanner file.")],
    measured_mgy: Annotated[
        float | None, typer.Option(help="The CTDIw measured for this protocol; calibrates to it.")
    ] = None,
    beam_mm: Annotated[
        float | None,
        typer.Option(help="The beam's length at the isocentre. [default: the detector's]"),
    ] = None,
    out: Annotated[
        Path | None, typer.Option(help="Write the calibrated scanner here (.toml or .json).")
    ] = None,
    overwrite: terminal.OverwriteFlag = False,
    as_json: terminal.JsonFlag = False,
) -> None:
    """Simulate a protocol's CTDIw, and calibrate the tube's output to a measurement.

    \b
    Examples:
      ffm ctdi truebeam-pelvis
      ffm ctdi truebeam-pelvis --measured-mgy 16.2 --out room-2.toml
      ffm plan patient.zip --roi PTV --scanner room-2.toml --device wedge --out plan
    """
    from ffmservice.dose.ctdi import calibrated, simulate_ctdi
    from ffmservice.geometry.scanner import load_scanner

    if out:
        _check_output(out, measured_mgy)
    loaded = load_scanner(scanner)
    with contextlib.ExitStack() as stack:
        if out:
            staging = stack.enter_context(terminal.output_folder(out.parent, overwrite, [out.name]))
        ctdi = simulate_ctdi(loaded, beam_mm, progress=stack.enter_context(terminal.progress_bar()))
        if measured_mgy is not None:
            fitted = calibrated(loaded, ctdi.weighted_mgy, measured_mgy)
        if out:
            _write_scanner(fitted.model_dump(mode="json"), staging / out.name)

    result = {"scanner": loaded.name, **asdict(ctdi), "output_scale": loaded.tube.output_scale}
    rows = [
        ("Phantom, beam", f"{ctdi.phantom_mm:g} mm, {ctdi.beam_mm:.4g} mm"),
        ("Centre", f"{ctdi.center_mgy:.2f} mGy"),
        ("Periphery", f"{ctdi.periphery_mgy:.2f} mGy"),
        ("CTDIw", f"{ctdi.weighted_mgy:.2f} ± {ctdi.standard_error_mgy:.2f} mGy"),
    ]
    if loaded.protocol.pitch:
        result["volume_mgy"] = ctdi.weighted_mgy / loaded.protocol.pitch
        rows.append(("CTDIvol", f"{result['volume_mgy']:.2f} mGy"))
    rows.append(("tube.output_scale", f"{loaded.tube.output_scale:.4g}"))
    if measured_mgy is not None:
        result["calibrated_output_scale"] = fitted.tube.output_scale
        rows.append((f"Calibrated to {measured_mgy:g} mGy", f"{fitted.tube.output_scale:.4g}"))
    if as_json:
        terminal.print_json(result)
    else:
        terminal.print_table(("Scanner", loaded.name), rows)


def _check_output(out: Path, measured_mgy: float | None) -> None:
    if measured_mgy is None:
        raise InputError("OPTION_MISSING", "--out writes a calibration, so add --measured-mgy.")
    if out.suffix.lower() not in (".toml", ".json") or out.name.startswith(".") or out.is_dir():
        raise InputError("OUTPUT_UNWRITABLE", f"--out {out} must name a .toml or .json file.")


def _write_scanner(values: Mapping[str, Any], path: Path) -> None:
    is_toml = path.suffix.lower() == ".toml"
    text = terminal.as_toml(values) if is_toml else json.dumps(values, indent=2)
    path.write_text(text + "\n", encoding="utf-8")

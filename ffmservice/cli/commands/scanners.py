"""ffm scanners"""

from typing import Annotated

from typer import Argument

from ffmservice.cli.terminal import JsonFlag, print_json, print_table


def command(
    name: Annotated[
        str | None, Argument(help="Print this preset, or check and print this file.")
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """List the scanner presets, or print one to start your own from.

    \b
    Examples:
      ffm scanners
      ffm scanners truebeam-pelvis > room-2.toml
    """
    from ffmservice.geometry.scanner import load_scanner, preset_text, scanner_names

    scanners = [load_scanner(each) for each in ([name] if name else scanner_names())]
    if as_json:
        print_json({"scanners": [scanner.model_dump(mode="json") for scanner in scanners]})
    elif name in scanner_names():
        print(preset_text(str(name)), end="")
    else:
        print_table(
            ("scanner", "kVp", "mAs", "arc (°)", "fan", "field of view (mm)", "beam length (mm)"),
            (
                (
                    scanner.name,
                    f"{protocol.kvp:g}",
                    f"{protocol.current_ma * protocol.pulse_ms * protocol.frames / 1000:.0f}",
                    f"{protocol.arc_deg:g}"
                    + (f", pitch {protocol.pitch:g}" * bool(protocol.pitch)),
                    "half" if scanner.detector.half_fan else "full",
                    f"{scanner.field_of_view_mm:.0f}",
                    f"{scanner.beam_length_mm:.3g}",
                )
                for scanner in scanners
                for protocol in [scanner.protocol]
            ),
        )

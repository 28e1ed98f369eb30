"""ffm compare"""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

from ffmservice.cli import planning, selection
from ffmservice.cli.outcome import print_main_warnings
from ffmservice.cli.terminal import (
    JsonFlag,
    print_json,
    print_table,
    print_warnings,
    progress_bar,
    telling_of_kernels,
)
from ffmservice.core.progress import part


@selection.flags()
def command(
    inputs: selection.Inputs,
    *,
    roi: planning.RoiOption = None,
    scanner: planning.ScannerOption = None,
    device: Annotated[
        list[str] | None,
        Option(
            "--device",
            "--devices",
            metavar="NAME[=FILE]",
            help="A device, with its settings file; may be repeated. Default: all.",
        ),
    ] = None,
    reconstruction: planning.ReconstructionOption = None,
    task: planning.TaskOption = None,
    noise_model: planning.NoiseModelOption = None,
    search_protocol: planning.SearchFlag = False,
    see: planning.SeeOption = None,
    isocenter: planning.IsocenterOption = None,
    sensitivity: selection.SensitivityOption = None,
    options: planning.OptionsFileOption = None,
    chosen: selection.Chosen,
    as_json: JsonFlag = False,
) -> None:
    """Plan one case on several devices, and tabulate what each delivers.

    \b
    Examples:
      ffm compare ct.zip --roi PTV --scanner truebeam-thorax
      ffm compare ct.zip --roi PTV --scanner xvi-chest --device none,wedge --search-protocol
      ffm compare ct.zip --roi PTV --scanner truebeam-thorax --device wedge --device wedge=fast.toml
    """
    from ffmservice.devices.calibration import read_device_settings
    from ffmservice.devices.registry import list_devices
    from ffmservice.intake.reader import read_case
    from ffmservice.planning.comparison import compare

    wanted = planning.plan_options(
        options,
        roi,
        scanner,
        isocenter,
        reconstruction=reconstruction,
        task=task,
        noise_model=noise_model,
        search_protocol=search_protocol or None,
        see=see or None,
    )
    labels = [
        label.strip()
        for word in device or ()
        for label in ([word] if "=" in word else word.split(","))
    ] or [found.name for found in list_devices(wanted.scanner) if not found.error]
    devices = [
        (name, read_device_settings(Path(file)) if file else {})
        for name, _, file in (label.partition("=") for label in labels)
    ]
    choices, masks = chosen
    with progress_bar() as bar, telling_of_kernels(bar) as progress:
        reading = part(progress, 0, 0.1)
        case = read_case(inputs, choices, sensitivity=sensitivity, masks=masks, progress=reading)
        summaries = compare(case, wanted, devices, part(progress, 0.1, 1))
    rows = [_row(label, summary) for label, summary in zip(labels, summaries, strict=True)]
    if as_json:
        print_warnings(dict.fromkeys(warning for each in summaries for warning in each["warnings"]))
        print_json({"devices": rows})
        return
    print_table(
        (
            "device",
            "dose (mSv)",
            "mAs",
            "gain: conventional",
            "protocol",
            "uniform",
            "saving",
            "of ideal",
        ),
        (
            (
                row["device"],
                f"{row['effective_dose_msv']:.3g}",
                f"{row['total_mas']:.0f}",
                *(f"{row['gain'][name]:.2f}" for name in ("conventional", "protocol", "uniform")),
                f"{round(row['saving'], 3) + 0:.1%}",
                ""
                if row["share_of_ideal"] is None
                else f"{round(row['share_of_ideal'], 2) + 0:.0%}",
            )
            for row in rows
        ),
    )
    print("The saving is over the conventional scan, whose tube current is modulated.\n")
    print("Dose over the shipped protocol's. Each step is at equal noise in the ROI.")
    print_steps(rows)
    print_main_warnings(summaries, "the output of --json")


def print_steps(rows: list[dict[str, Any]]) -> None:
    """A device's last step is its plan."""
    ratios = [{step["name"]: step["dose_ratio"] for step in row["steps"][1:]} for row in rows]
    names = list(dict.fromkeys(name for each in sorted(ratios, key=len)[::-1] for name in each))
    print_table(
        ("device", *names, "as scheduled"),
        (
            (
                row["device"],
                *(f"{each[name]:.0%}" if name in each else "" for name in names),
                f"{row['effective_dose_msv'] / row['shipped_dose_msv']:.0%}",
            )
            for row, each in zip(rows, ratios, strict=True)
        ),
    )


def _row(label: str, summary: dict[str, Any]) -> dict[str, Any]:
    ideal_saving = 1 - 1 / (summary["ideal_gain"] or 1)
    return {
        "device": label,
        **{key: summary[key] for key in ("effective_dose_msv", "total_mas", "gain", "saving")},
        "share_of_ideal": summary["saving"] / ideal_saving if ideal_saving > 0 else None,
        "shipped_dose_msv": summary["scans"]["shipped"]["effective_dose_msv"],
        **{key: summary[key] for key in ("dose_ratio_to_shipped", "steps", "console")},
    }

"""`ffm verify`"""

from pathlib import Path
from typing import Annotated, Any

import typer

from ffmservice.cli import terminal
from ffmsim.cli import options

_REPORTS = "report.html", "report.pdf"


def command(
    plan_dir: Annotated[Path, typer.Argument(help="What `ffm plan` wrote.")],
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="For the results; by default PLAN_DIR.")
    ] = None,
    repeats: Annotated[int, typer.Option(help="Noisy scans under each exposure.")] = 16,
    histories: Annotated[
        int, typer.Option(help="Photons followed for each dose and scatter.")
    ] = 1_000_000,
    pixel_mm: options.PixelOption = 2.5,
    quick: Annotated[
        bool, typer.Option("--quick", help="Leave out the baselines protocol and uniform.")
    ] = False,
    reconstruction: Annotated[
        str | None, typer.Option(metavar="stock|statistical", help="By default the plan's.")
    ] = None,
    patient: Annotated[
        list[Path] | None,
        typer.Option(metavar="INPUT", help="The true patient, where the plan knew only a pilot."),
    ] = None,
    delivery: options.DeliveryOption = None,
    scatter: options.ScatterFlag = True,
    electronic_noise: options.ElectronicNoiseFlag = True,
    detector_response: options.ResponseFlag = True,
    shift_mm: options.ShiftOption = "0,0,0",
    rotation_deg: options.RotationOption = "0,0,0",
    weight_change: options.WeightOption = 0.0,
    seed: options.SeedOption = 0,
    overwrite: terminal.OverwriteFlag = False,
    as_json: terminal.JsonFlag = False,
) -> None:
    """Measure a plan's gain by scanning its patient in the simulator.

    The plan and its baselines are scanned repeatedly at the same simulated dose, and reconstructed
    by FDK. A gain is the baseline's dose over the plan's at equal noise. The results go
    to verification.json and verification.npz, and into the plan's report.

    \b
    Examples:
      ffm verify plan
      ffm verify plan --no-scatter --no-electronic-noise --out clean
      ffm verify plan --shift-mm 5,0,0 --quick --overwrite
    """
    from ffmservice import load_plan
    from ffmsim.files.delivery import read_delivered
    from ffmsim.verification import VERIFICATION_FILES, VerifySettings, verify

    values = {
        "repeats": repeats,
        "histories": histories,
        "pixel_mm": pixel_mm,
        "reconstruction": reconstruction,
        "physics": options.parse_physics(scatter, electronic_noise, detector_response),
        "setup": options.parse_setup(shift_mm, rotation_deg, weight_change),
        "seed": seed,
        **({"baselines": ("shipped",)} if quick else {}),
    }
    settings = VerifySettings.parse(values, "Options")
    plan = load_plan(plan_dir)
    with terminal.output_folder(out or plan_dir, overwrite, VERIFICATION_FILES) as staging:
        delivered = read_delivered(delivery, plan.schedule) if delivery else None
        truth = options.read_true_ct(patient, plan.patient) if patient else None
        with terminal.progress_bar() as progress:
            result = verify(plan, settings, delivered=delivered, patient=truth, progress=progress)
        result.save(staging)
        for name in _REPORTS:
            if out is None and (plan_dir / name).exists():
                from ffmservice.report.page import write_report

                write_report(plan, staging / name)
    terminal.print_warnings(result.summary["warnings"])
    if as_json:
        terminal.print_json(result.summary)
    else:
        print_verification(result.summary)
        print(f"Written to {(out or plan_dir) / VERIFICATION_FILES[0]}.")


def print_verification(summary: dict[str, Any]) -> None:
    def gains(scan: dict[str, Any]) -> tuple[str, str]:
        if "interval" not in scan:
            return "", ""
        measured = "{:.2f} ({:.2f} to {:.2f})".format(scan["measured_gain"], *scan["interval"])
        return f"{scan['predicted_gain']:.2f}", measured

    terminal.print_table(
        ("Scan", "Noise HU", "ROI noise", "ROI bias", "Predicted gain", "Measured gain (95%)"),
        [
            (
                name,
                f"{scan['noise_hu']:.1f}",
                f"{scan['roi_noise_hu']:.1f}",
                f"{scan['roi_bias_hu']:+.1f}",
                *gains(scan),
            )
            for name, scan in summary["scans"].items()
        ],
    )
    print()
    if shipped := summary["shipped"]:
        predicted, ratio = (
            summary[f"{by}_dose_ratio_to_shipped"] for by in ("predicted", "measured")
        )
        low, high = summary["dose_ratio_interval"]
        print(
            f"Dose over the shipped scan's at equal ROI noise: {ratio:.3f} measured "
            f"({low:.3f} to {high:.3f})" + (f", {predicted:.3f} predicted." if predicted else "."),
            f"That scan's ROI bias is {shipped['roi_bias_hu']:+.1f} HU.",
        )
    low, high = summary["saving_interval"]
    print(
        f"Saving over the conventional scan: {summary['measured_saving']:.1%} measured "
        f"({low:.1%} to {high:.1%}), {summary['predicted_saving']:.1%} predicted.\n"
        f"Dose of each scan: {summary['simulated_dose_msv']:.3g} mSv simulated, "
        f"{summary['planned_dose_msv']:.3g} mSv planned."
    )
    if found := summary["detectability"]:
        low, high = found["d_prime_interval"]
        print(
            f"The lesion's detectability: {found['measured_d_prime']:.2f} measured "
            f"({low:.2f} to {high:.2f}), {found['predicted_d_prime']:.2f} predicted."
        )

"""ffm batch."""

from pathlib import Path
from typing import Annotated, Any

import typer

from ffmservice.cli.planning import SearchFlag, SeeOption
from ffmservice.cli.terminal import JsonFlag, print_json, print_table, progress_bar


def command(
    manifest: Annotated[
        Path, typer.Argument(metavar="MANIFEST", help="A CSV table with one plan to a row.")
    ],
    out: Annotated[Path, typer.Option(metavar="DIR", help="Gets a folder for each row.")],
    roi: Annotated[str | None, typer.Option(help="For rows that name none.")] = None,
    scanner: Annotated[str | None, typer.Option(help="For rows that name none.")] = None,
    device: Annotated[str | None, typer.Option(help="For rows that name none.")] = None,
    reconstruction: Annotated[str | None, typer.Option(help="For rows that name none.")] = None,
    goal: Annotated[str | None, typer.Option(help="For rows that name none.")] = None,
    task: Annotated[str | None, typer.Option(help="For rows that name none.")] = None,
    noise_model: Annotated[str | None, typer.Option(help="For rows that name none.")] = None,
    search_protocol: SearchFlag = False,
    see: SeeOption = None,
    patient_position: Annotated[
        str | None, typer.Option(metavar="CODE", help="For rows that name none, such as HFS.")
    ] = None,
    options: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Plan options for all rows, as TOML.")
    ] = None,
    workers: Annotated[int, typer.Option(min=1, max=256, help="Plans at a time.")] = 2,
    dask: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Plan on this scheduler's cluster.")
    ] = None,
    reports: Annotated[bool, typer.Option(help="Draw each plan's report.")] = True,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Plan again the rows that have changed.")
    ] = False,
    as_json: JsonFlag = False,
) -> None:
    """Plan a cohort, and tabulate it in results.csv.

    The manifest needs the columns name and input (several paths joined by |). It may have roi,
    scanner, device, reconstruction, goal, task, noise_model, search_protocol (yes or no), see
    (joined by |), fractions, prescription_gy, series, structure_sets, rt_plan and patient_position,
    and the files masks (as for --mask, joined by |), sensitivity, device_settings and options. Run
    the command again to resume: finished rows are kept and failed ones are tried again. The exit
    status is 1 if a row failed.

    \b
    Examples:
      ffm batch cohort.csv --scanner truebeam-thorax --roi PTV --out cohort/
      ffm batch cohort.csv --dask tls://scheduler:8786 --workers 32 --out cohort/
    """
    from ffmservice.core.settings import read_mapping
    from ffmservice.geometry.scanner import load_scanner
    from ffmservice.service.batch.manifest import read_manifest
    from ffmservice.service.batch.run import Batch
    from ffmservice.service.jobs.runners import planning_runners

    flags = {
        "roi": roi,
        "scanner": scanner and load_scanner(scanner),
        "device": device,
        "reconstruction": reconstruction,
        "goal": goal,
        "task": task,
        "noise_model": noise_model,
        "search_protocol": search_protocol,
        "see": see,
    }
    defaults = read_mapping(options) if options else {}
    defaults |= {key: it for key, it in flags.items() if it}
    entries = read_manifest(manifest, defaults, patient_position)
    runners = planning_runners(min(workers, len(entries)), dask, warm_up=False)
    with progress_bar() as progress:
        rows = Batch(out, reports, overwrite).run(entries, runners, progress)
    if as_json:
        print_json(rows)
    else:
        header = "Name", "Dose (mSv)", "Gain", "Of shipped", "At equal noise", "Status"
        print_table(header, map(_line, rows))
    raise typer.Exit(any(row["status"] == "failed" for row in rows) * 1)


def _line(row: dict[str, Any]) -> tuple[str, ...]:
    if row["status"] == "failed":
        return row["name"], "", "", "", "", f"failed: {row['message']}"
    dose, gain = row["effective_dose_msv"], row["gain_conventional"]
    shares = ["", ""]  # a folder of release 0.1.0 has no shipped scan
    if "shipped_dose_msv" in row:
        shares = [f"{dose / row['shipped_dose_msv']:.0%}", f"{row['dose_ratio_to_shipped']:.0%}"]
    own_gain = "" if row["device"] == "none" else f"{gain:.2f}"
    return row["name"], f"{dose:.3g}", own_gain, *shares, row["status"]

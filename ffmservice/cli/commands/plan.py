"""ffm plan"""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from ffmservice.cli import planning, selection
from ffmservice.cli.outcome import print_plan
from ffmservice.cli.plan_folder import OutOption, RtDoseFlag, add_rtdose, plan_folder, write_plan
from ffmservice.cli.planning import numbers, pairs
from ffmservice.cli.remote import ServerFlag, connect
from ffmservice.cli.terminal import JsonFlag, OverwriteFlag, progress_bar
from ffmservice.core.progress import Progress, part

if TYPE_CHECKING:
    from ffmservice.geometry.case import Case

Many = list[str] | None
TOPICS = {
    "device": "Device and reconstruction",
    "goal": "Goal and limits",
    "search_protocol": "Protocol",
    "fractions": "The course of treatment",
    "isocenter": "Placement",
    "sensitivity": "What dose costs",
    "hounsfield_table": "Physics and numerics",
    "series": "Choosing among the inputs",
    "server": "Running and output",
}


@selection.flags()
def command(
    inputs: selection.Inputs,
    *,
    out: OutOption,
    roi: planning.RoiOption = None,
    scanner: planning.ScannerOption = None,
    options: planning.OptionsFileOption = None,
    device: Annotated[
        str | None, Option(metavar="NAME", help="See `ffm devices`. Default: wedge.")
    ] = None,
    device_settings: Annotated[
        Path | None, Option(metavar="FILE", help="The device's own settings.")
    ] = None,
    reconstruction: planning.ReconstructionOption = None,
    refine: Annotated[
        bool, Option("--refine", help="Minimise the true statistical loss; takes about a minute.")
    ] = False,
    goal: Annotated[
        str | None,
        Option(
            metavar="NAME",
            help="least-noise (default), least-dose, least-peak-noise or detectability.",
        ),
    ] = None,
    task: planning.TaskOption = None,
    lesion: Annotated[
        str | None,
        Option(
            metavar="MM,HU[,X,Y,Z]", help="Report d′ for a sphere of this diameter and contrast."
        ),
    ] = None,
    dose_msv: Annotated[
        float | None, Option(metavar="MSV", help="The budget. Default: the protocol's dose.")
    ] = None,
    noise_ratio: Annotated[
        float | None,
        Option(metavar="RATIO", help="For least-dose: noise over the protocol's. Default: 1."),
    ] = None,
    organ_mean: Annotated[
        Many, Option(metavar="NAME=MGY", help="Limit the mean dose of a structure or tissue.")
    ] = None,
    voxel_max: Annotated[
        Many, Option(metavar="NAME=MGY", help="Limit every voxel of a structure, tissue or 'body'.")
    ] = None,
    total_mas: Annotated[float | None, Option(metavar="MAS", help="Limit the tube load.")] = None,
    search_protocol: planning.SearchFlag = False,
    see: planning.SeeOption = None,
    mode: Annotated[
        Many,
        Option(metavar="NAME|FILE", help="With --device none: choose among these saved modes."),
    ] = None,
    search_arc_start: Annotated[
        bool, Option("--search-arc-start", help="Also choose where a short arc starts.")
    ] = False,
    search_kvp: Annotated[
        str | None, Option(metavar="KV,...", help="Also choose among these voltages.")
    ] = None,
    fractions: Annotated[
        int | None, Option(metavar="N", help="For the course's dose. Default: the RT plan's.")
    ] = None,
    prescription_gy: Annotated[
        float | None, Option(metavar="GY", help="For TG-180's threshold. Default: the RT plan's.")
    ] = None,
    isocenter: planning.IsocenterOption = None,
    couch: Annotated[
        str | None,
        Option(metavar=planning.COUCH_METAVAR, help="The couch's read-out for this isocentre."),
    ] = None,
    roi_margin_mm: Annotated[
        float | None, Option(metavar="MM", help="For set-up error. Default: 10.")
    ] = None,
    scan_range: Annotated[
        str | None, Option(metavar="Z0,Z1", help="Default: the ROI and 20 mm at each end.")
    ] = None,
    sensitivity: selection.SensitivityOption = None,
    absolute: Annotated[
        bool, Option("--absolute", help="The sensitivity map is in Sv per joule.")
    ] = False,
    sex: Annotated[
        str | None, Option(metavar="male|female", help="Default: as the files say.")
    ] = None,
    tissue: Annotated[
        Many, Option(metavar="NAME=TISSUE", help="What a structure stands for, or 'none'.")
    ] = None,
    tissues: Annotated[Path | None, Option(metavar="FILE", help="A table of those.")] = None,
    weight: Annotated[
        Many, Option(metavar="NAME=WEIGHT", help="Your own tissue weight for a structure.")
    ] = None,
    weights: Annotated[Path | None, Option(metavar="FILE", help="A table of those.")] = None,
    hounsfield_table: Annotated[
        Path | None, Option(metavar="FILE", help="Your clinic's HU to density and material.")
    ] = None,
    noise_model: planning.NoiseModelOption = None,
    no_scatter: Annotated[
        bool, Option("--no-scatter", help="Count the dose of primary photons only; too low.")
    ] = False,
    voxel_mm: Annotated[
        float | None, Option(metavar="MM", help="The design grid. Default: 56 across the field.")
    ] = None,
    seed: Annotated[int | None, Option(metavar="N", help="For scatter and probes.")] = None,
    chosen: selection.Chosen,
    server: ServerFlag = None,
    reuse: Annotated[
        Path | None,
        Option(metavar="PLAN_DIR", help="Save time with an earlier plan of the same case."),
    ] = None,
    rtdose: RtDoseFlag = False,
    overwrite: OverwriteFlag = False,
    as_json: JsonFlag = False,
) -> None:
    """Plan the fluence of one scan, and write its schedule and report.

    \b
    Examples:
      ffm plan ct.zip --roi PTV --scanner xvi-chest --device none --search-protocol --out plan/
      ffm plan ct.zip --roi PTV --scanner truebeam-thorax --device wedge --out plan/
      ffm plan ct/ cbct/ --roi PTV --scanner truebeam-pelvis --goal least-dose --out plan/
      ffm plan ct/ --roi CTV --scanner truebeam-head --voxel-max lenses=0.5 --out plan/
    """
    from ffmservice.devices.calibration import read_device_settings
    from ffmservice.dose.organs.tables import read_tissue_table, read_weight_table
    from ffmservice.geometry.scanner import load_scanner
    from ffmservice.physics.hounsfield import read_hounsfield_table

    wanted = planning.plan_options(
        options,
        roi,
        scanner,
        isocenter,
        device=device,
        device_settings=device_settings and read_device_settings(device_settings),
        reconstruction=reconstruction,
        refine=refine or None,
        goal=goal or ("least-dose" if noise_ratio else None),
        task=task,
        noise_model=noise_model,
        lesion=planning.lesion(lesion),
        dose_msv=dose_msv,
        noise_ratio=noise_ratio,
        limits={
            "organ_mean_mgy": pairs(organ_mean, "--organ-mean"),
            "voxel_max_mgy": pairs(voxel_max, "--voxel-max"),
            "total_mas": total_mas,
        },
        search_protocol=search_protocol or None,
        see=see or None,
        modes=[load_scanner(each) for each in mode] if mode else None,
        fractions=fractions,
        prescription_gy=prescription_gy,
        search_arc_start=search_arc_start or None,
        search_kvp=numbers(search_kvp, "--search-kvp"),
        couch=planning.couch_pose(couch),
        roi_margin_mm=roi_margin_mm,
        scan_range_mm=numbers(scan_range, "--scan-range", (2,)),
        sensitivity_absolute=absolute or None,
        sex=sex,
        tissues={**(read_tissue_table(tissues) if tissues else {}), **pairs(tissue, "--tissue")},
        structure_weights={
            **(read_weight_table(weights) if weights else {}),
            **pairs(weight, "--weight"),
        },
        hounsfield_table=hounsfield_table and read_hounsfield_table(hounsfield_table),
        scatter=False if no_scatter else None,
        voxel_mm=voxel_mm,
        seed=seed,
    )
    choices, masks = chosen

    def read(progress: Progress) -> "Case":
        from ffmservice.intake.reader import read_case

        return read_case(inputs, choices, sensitivity=sensitivity, masks=masks, progress=progress)

    if server:
        with progress_bar() as progress, connect(server) as client:
            with plan_folder(out, overwrite) as staging:
                made = client.plan_files(
                    inputs, wanted, staging, selection=choices, sensitivity=sensitivity,
                    masks=masks, report=False, progress=part(progress, 0, 0.9),
                )  # fmt: skip
            progress("Drawing the report", 0.9)
            client.download_file(made.id, "report.html", out)
        if rtdose:
            from ffmservice.planning.storage import load_plan

            add_rtdose(load_plan(out), out)
    else:
        from ffmservice.cli.local_plan import started_plan

        # Without --overwrite, there is no plan in `out`.
        with started_plan(read, wanted, reuse or out, asked=bool(reuse)) as make:
            write_plan(make, out, overwrite, rtdose)
    print_plan(json.loads((out / "summary.json").read_bytes()), out, as_json)

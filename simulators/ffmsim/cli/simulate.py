"""`ffm simulate`"""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ffmservice.cli import terminal
from ffmservice.cli.selection import PatientPositionOption, SeriesOption
from ffmservice.core.errors import InputError
from ffmsim.cli import options

if TYPE_CHECKING:
    from ffmservice.devices.program import Program
    from ffmservice.geometry.case import Case
    from ffmsim.scanner.scan import Physics
    from ffmsim.scanner.session import Session
    from ffmsim.scanner.subject import Setup

command = typer.Typer(
    help="Simulate a scanner: phantoms, scans, localizers, and a scanner over gRPC.",
    no_args_is_help=True,
    rich_markup_mode=None,
)

_Patient = Annotated[
    list[Path],
    typer.Argument(
        metavar="PATIENT...", help="thorax, pelvis, head or shepp-logan; or the files of any CT."
    ),
]
_Out = Annotated[Path, typer.Option("--out", metavar="DIR", help="The folder to write.")]
_SCANNER = typer.Option("--scanner", metavar="NAME|FILE", help="A preset, or its settings.")
_Isocenter = Annotated[
    str | None,
    typer.Option(
        "--isocenter", metavar="X,Y,Z", help="By default the files' own, or the CT's centre."
    ),
]


@command.command()
def phantom(
    name: Annotated[str, typer.Argument(help="thorax, pelvis, head or shepp-logan.")],
    out: _Out,
    voxel_mm: Annotated[float, typer.Option(help="The size of the CT's voxels.")] = 2.5,
    patient_position: Annotated[str, typer.Option(metavar="CODE", help="HFS, FFP...")] = "HFS",
    couch: Annotated[bool, typer.Option("--couch/--no-couch")] = True,
    overwrite: terminal.OverwriteFlag = False,
    as_json: terminal.JsonFlag = False,
) -> None:
    """Write a phantom as a DICOM CT with its structures. Its target is named PTV.

    \b
    Example:
      ffm simulate phantom thorax --out thorax
    """
    from ffmsim import phantoms
    from ffmsim.files.patient import write_case

    case = phantoms.phantom(name.casefold(), voxel_mm, patient_position.upper(), couch)
    products = ["RS.dcm", *(path.name for path in out.glob("CT.[0-9]*.dcm"))]
    with terminal.output_folder(out, overwrite, products) as staging:
        write_case(case, staging)
    names = [structure.name for structure in case.structures]
    if as_json:
        terminal.print_json({"shape": case.ct.grid.shape, "structures": names})
    else:
        print(f"Wrote {case.ct.grid.shape[0]} slices to {out}, with {', '.join(names)}.")


@command.command()
def scan(
    patient: _Patient,
    out: _Out,
    scanner: Annotated[str | None, _SCANNER] = None,
    dose_percent: Annotated[
        float | None, typer.Option(help="Of the protocol's mAs; by default 100.")
    ] = None,
    views: Annotated[
        int | None, typer.Option(min=8, max=20000, help="In a turn; by default the protocol's.")
    ] = None,
    length_mm: Annotated[float | None, typer.Option(help="Along the couch.")] = None,
    isocenter: _Isocenter = None,
    schedule: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Play a plan's schedule.json instead.")
    ] = None,
    delivery: options.DeliveryOption = None,
    output: Annotated[
        list[str] | None,
        typer.Option(metavar="ct|rt-image|rtk", help="May be repeated; by default all."),
    ] = None,
    register: Annotated[
        bool, typer.Option("--register", help="Use a new frame; add the planning CT and a REG.")
    ] = False,
    pixel_mm: options.PixelOption = 2.5,
    scatter: options.ScatterFlag = True,
    electronic_noise: options.ElectronicNoiseFlag = True,
    detector_response: options.ResponseFlag = True,
    shift_mm: options.ShiftOption = "0,0,0",
    rotation_deg: options.RotationOption = "0,0,0",
    weight_change: options.WeightOption = 0.0,
    series: SeriesOption = None,
    patient_position: PatientPositionOption = None,
    seed: options.SeedOption = 0,
    overwrite: terminal.OverwriteFlag = False,
    as_json: terminal.JsonFlag = False,
) -> None:
    """Scan a patient, and write the projections and the reconstructed CT.

    \b
    Examples:
      ffm simulate scan thorax --scanner truebeam-thorax --dose-percent 2 --views 90 --out pilot
      ffm simulate scan ct.zip --schedule plan/schedule.json --output rtk --out scan
    """
    from ffmservice.geometry.scanner import load_scanner
    from ffmsim.scanner.protocols import protocol_scan
    from ffmsim.scanner.session import PRODUCTS, Session

    own = (scanner, dose_percent, views, length_mm, isocenter)
    if any(value is not None for value in own) if schedule else delivery or not scanner:
        raise InputError(
            "OPTION_INVALID",
            "Give either --scanner, with any of --dose-percent, --views, --length-mm and "
            "--isocenter; or --schedule, with --delivery if there is one.",
        )
    setup = options.parse_setup(shift_mm, rotation_deg, weight_change)
    physics = options.parse_physics(scatter, electronic_noise, detector_response)
    with terminal.output_folder(out, overwrite, PRODUCTS) as staging:
        reconstruction = "stock"
        if schedule:
            case, program, reconstruction = _planned(schedule, delivery, patient, series)
            session = Session(case, program.acquisition.isocenter_mm, setup, physics)
        else:
            machine = load_scanner(scanner or "")
            session = _session(patient, series, patient_position, isocenter, setup, physics)
            place = session.isocenter_mm, session.case.patient.position
            share = 1.0 if dose_percent is None else dose_percent / 100
            program = protocol_scan(machine, *place, share, views, length_mm)
        with terminal.progress_bar() as progress:
            session.write_scan(
                program,
                staging,
                output or (),
                pixel_mm=pixel_mm,
                reconstruction=reconstruction,
                register=register,
                seed=seed,
                progress=progress,
            )
        record = json.loads((staging / "scan.json").read_text(encoding="utf-8"))
        written = sorted(path.name for path in staging.iterdir())
    if as_json:
        terminal.print_json(record)
    else:
        size = "{} views of {} x {} pixels".format(*record["shape"])
        print(f"Scanned {size} with {record['total_mas']:.4g} mAs.")
        print(f"{out} holds {', '.join(written)}.")


@command.command()
def localizers(
    patient: _Patient,
    out: _Out,
    scanner: Annotated[str, _SCANNER] = "diagnostic-ct",
    isocenter: _Isocenter = None,
    pixel_mm: options.PixelOption = 2.0,
    shift_mm: options.ShiftOption = "0,0,0",
    rotation_deg: options.RotationOption = "0,0,0",
    weight_change: options.WeightOption = 0.0,
    series: SeriesOption = None,
    patient_position: PatientPositionOption = None,
    seed: options.SeedOption = 0,
    overwrite: terminal.OverwriteFlag = False,
    as_json: terminal.JsonFlag = False,
) -> None:
    """Write a frontal and a lateral CT localizer, in mm of water.

    \b
    Example:
      ffm simulate localizers pelvis --out scouts
    """
    from ffmservice.geometry.scanner import load_scanner
    from ffmsim.scanner.scan import Physics

    setup = options.parse_setup(shift_mm, rotation_deg, weight_change)
    machine = load_scanner(scanner)
    names = ["frontal.dcm", "lateral.dcm"]
    with terminal.output_folder(out, overwrite, names) as staging:
        session = _session(patient, series, patient_position, isocenter, setup, Physics())
        session.write_localizers(machine, staging, pixel_mm, seed)
    if as_json:
        terminal.print_json({"files": [str(out / name) for name in names]})
    else:
        print(f"{out} holds {' and '.join(names)}.")


@command.command()
def serve(
    patient: _Patient,
    scanner: Annotated[str, _SCANNER] = "truebeam-thorax",
    listen: Annotated[
        str, typer.Option(metavar="HOST:PORT", help="On loopback. Port 0 takes a free one.")
    ] = "127.0.0.1:50071",
    controller: Annotated[
        str | None, typer.Option(metavar="HOST:PORT", help="The modulator in this scanner's beam.")
    ] = None,
    isocenter: _Isocenter = None,
    scatter: options.ScatterFlag = True,
    electronic_noise: options.ElectronicNoiseFlag = True,
    detector_response: options.ResponseFlag = True,
    shift_mm: options.ShiftOption = "0,0,0",
    rotation_deg: options.RotationOption = "0,0,0",
    weight_change: options.WeightOption = 0.0,
    series: SeriesOption = None,
    patient_position: PatientPositionOption = None,
    until_eof: Annotated[
        bool, typer.Option("--until-eof", help="End when standard input closes.")
    ] = False,
    as_json: terminal.JsonFlag = False,
    mode: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="Another saved mode that it can be armed for."),
    ] = None,
) -> None:
    """Run the scanner over gRPC with a patient on its couch, to develop a console against.

    \b
    Example:
      ffm simulate serve thorax --controller 127.0.0.1:50061
    """
    from ffmservice.geometry.scanner import load_scanner
    from ffmsim.remote.server import run_scanner

    setup = options.parse_setup(shift_mm, rotation_deg, weight_change)
    physics = options.parse_physics(scatter, electronic_noise, detector_response)
    machine, *modes = map(load_scanner, [scanner, *(mode or ())])
    session = _session(patient, series, patient_position, isocenter, setup, physics)

    def announce(address: str) -> None:
        text = f"The simulated {machine.name} listens on {address}."
        print(json.dumps({"address": address}) if as_json else text, flush=True)

    run_scanner(session, machine, controller, listen, until_eof, announce, modes)


def _session(
    patient: list[Path],
    series: str | None,
    position: str | None,
    isocenter: str | None,
    setup: "Setup",
    physics: "Physics",
) -> "Session":
    from ffmsim.scanner.session import Session

    given_mm = options.triple(isocenter, "--isocenter") if isocenter else None
    case = options.read_patient(patient, series, position)
    if not case.patient.position:
        raise InputError(
            "PATIENT_POSITION_MISSING",
            "The files do not say how the patient lies. Give --patient-position, such as HFS.",
        )
    x, y, z = case.ct.grid.corners_mm().mean(axis=0).round(1).tolist()
    own_mm = case.isocenters[0].position_mm if case.isocenters else (x, y, z)
    return Session(case, given_mm or own_mm, setup, physics)


def _planned(
    path: Path, delivery: Path | None, patient: list[Path], series: str | None
) -> tuple["Case", "Program", str]:
    from ffmservice.delivery.checks import check_schedule
    from ffmservice.export.schedule import read_schedule
    from ffmsim.files.delivery import read_delivered
    from ffmsim.scanner.imaging import planned_reconstruction

    schedule = read_schedule(path / "schedule.json" if path.is_dir() else path)
    program = read_delivered(delivery, schedule) if delivery else check_schedule(schedule)
    case = options.read_patient(patient, series, schedule.context.patient_position)
    options.check_same_frame(case, schedule.context.frame_of_reference_uid)
    return case, program, planned_reconstruction(schedule)

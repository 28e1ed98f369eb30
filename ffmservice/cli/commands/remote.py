"""ffm remote."""

from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import Annotated, Any

import typer

from ffmservice.cli import planning, selection
from ffmservice.cli.plan_folder import plan_folder
from ffmservice.cli.remote import DEFAULT_SERVER, AddressFlag, connect
from ffmservice.cli.terminal import (
    JsonFlag,
    OverwriteFlag,
    print_json,
    print_table,
    print_warnings,
    printable,
    progress_bar,
)
from ffmservice.core.errors import FfmError, InputError, unknown_choice

command = typer.Typer(
    no_args_is_help=True,
    rich_markup_mode=None,
    help="""Manage a server's plans: list, plan, fetch, approve and deliver.

    \b
    Examples:
      ffm remote list plans
      ffm remote plan $(ffm remote import UID) --roi PTV --scanner truebeam-thorax
      ffm remote approve PLAN --digest DIGEST --shift-mm 5
      ffm remote replan PLAN --couch 2,0,-3
      ffm remote deliver PLAN --controller room-1 --context room.json
    """,
)

PlanId = Annotated[str, typer.Argument(metavar="PLAN", help="A plan's id.")]
AnyId = Annotated[
    str, typer.Argument(metavar="ID", help="Of a case, plan, operation, delivery or reply.")
]

# Each column is a path into the listed message.
_COLUMNS = {
    "plans": "id create_time context.patient_id context.device parent_plan_id approval.approver "
    "context.scanner results.dose_ratio_to_shipped",
    "cases": "id create_time creator file_count size_bytes",
    "operations": "id metadata.create_time metadata.creator metadata.stage error.reason",
    "deliveries": "id create_time plan_id controller record.outcome record.exposed_frames",
    "received": "series_instance_uid patient_id modality instance_count last_receive_time",
    "outbox": "id create_time route patient.id state plan_id refusal.reason delay.message",
    "audit": "time actor action resource_id",
    "devices": "name deliverable summary error",
    "scanners": "name digest",
    "controllers": "name device model simulated active_delivery_id error",
}
_TITLES = {"patient.id": "patient_id", "refusal.reason": "refusal", "delay.message": "delay"}
_PARTS = "bowtie", "foil", "cassette"


@command.command("list")
def list_records(
    kind: Annotated[str, typer.Argument(help=f"One of: {', '.join(_COLUMNS)}.")] = "plans",
    limit: Annotated[int, typer.Option(min=0, help="The most to show; 0 shows all.")] = 50,
    server: AddressFlag = DEFAULT_SERVER,
    as_json: JsonFlag = False,
) -> None:
    """List what the server has, newest first."""
    if kind not in _COLUMNS:
        raise unknown_choice("list", kind, _COLUMNS)
    with connect(server) as client:
        found = [_json(item) for item in islice(getattr(client, f"list_{kind}")(), limit or None)]
    if as_json:
        return print_json(found)
    paths = [column.split(".") for column in _COLUMNS[kind].split()]
    titles = [_TITLES.get(".".join(path), path[-1]) for path in paths]
    print_table(titles, ([_at(it, path) for path in paths] for it in found))


@command.command()
def show(record_id: AnyId, server: AddressFlag = DEFAULT_SERVER) -> None:
    """Print one record as JSON."""
    with connect(server) as client:
        getters: dict[str, Callable[[str], object]] = {
            "case": client.get_case,
            "operation": client.get_operation,
            "delivery": client.delivery_record,
            "reply": client.get_reply,
        }
        print_json(_json(getters.get(record_id.partition("-")[0], client.get_plan)(record_id)))


@command.command("import")
def import_case(
    uids: Annotated[
        list[str], typer.Argument(metavar="UID...", help="Of studies, series or single objects.")
    ],
    instance_count: Annotated[
        int,
        typer.Option(
            min=0, max=2**32 - 1, help="How many objects that makes, unless a structure set tells."
        ),
    ] = 0,
    server: AddressFlag = DEFAULT_SERVER,
) -> None:
    """Make a case of DICOM that was pushed to the server, and print its id."""
    with connect(server) as client:
        print(client.import_case(uids, instance_count).id)


@command.command()
@selection.flags("series", "structure_set", "rt_plan")
def plan(
    case_ids: Annotated[list[str], typer.Argument(metavar="CASE...", help="Read together.")],
    roi: planning.RoiOption = None,
    scanner: planning.ScannerOption = None,
    device: Annotated[str | None, typer.Option(metavar="NAME", help="Default: wedge.")] = None,
    isocenter: planning.IsocenterOption = None,
    options: planning.OptionsFileOption = None,
    search_protocol: planning.SearchFlag = False,
    see: planning.SeeOption = None,
    task: planning.TaskOption = None,
    noise_model: planning.NoiseModelOption = None,
    *,
    chosen: selection.Chosen,
    server: AddressFlag = DEFAULT_SERVER,
    as_json: JsonFlag = False,
) -> None:
    """Plan a case that the server has. For files here, use `ffm plan --server`."""
    wanted = planning.plan_options(
        options,
        roi,
        scanner,
        isocenter,
        device=device,
        search_protocol=search_protocol or None,
        see=see or None,
        task=task,
        noise_model=noise_model,
    )
    with connect(server) as client, progress_bar() as progress:
        made = client.plan(case_ids, wanted, chosen[0], progress=progress)
    _print_plan(made, as_json)


@command.command()
def fetch(
    plan_id: PlanId,
    out: Annotated[Path, typer.Option(metavar="DIR")],
    server: AddressFlag = DEFAULT_SERVER,
    overwrite: OverwriteFlag = False,
) -> None:
    """Download a plan's files, with its report."""
    with plan_folder(out, overwrite) as staged, connect(server) as client, progress_bar() as bar:
        client.download(plan_id, staged, progress=bar)


@command.command()
@selection.flags(*selection.PILOT_FLAGS)
def replan(
    plan_id: PlanId,
    couch: Annotated[
        str | None,
        typer.Option(
            metavar=planning.COUCH_METAVAR,
            help="Today's read-out, in mm and degrees. Default: the plan's.",
        ),
    ] = None,
    pilot: Annotated[
        list[Path] | None, typer.Option(metavar="INPUT", help="Today's pilot; may be repeated.")
    ] = None,
    *,
    chosen: selection.Chosen,
    server: AddressFlag = DEFAULT_SERVER,
    as_json: JsonFlag = False,
) -> None:
    """Make a new plan for today's couch pose or pilot."""
    from ffmservice.service.options import couch_from_message

    choices = selection.of_pilot(chosen, pilot)
    axes = planning.couch_pose(couch)
    with connect(server) as client, progress_bar() as progress:
        pose = couch_from_message(client.get_plan(plan_id).context.couch).changed(**axes)
        pilot_ids = [client.upload(pilot, progress=progress).id] if pilot else []
        made = client.replan(plan_id, pose, pilot_ids, choices, progress=progress)
    _print_plan(made, as_json)


@command.command()
def approve(
    plan_id: PlanId,
    digest: Annotated[str, typer.Option(help="The schedule's digest, from the plan's report.")],
    shift_mm: Annotated[
        float, typer.Option(min=0, help="Replans inherit within this shift, on each axis.")
    ] = 0.0,
    shift_deg: Annotated[float, typer.Option(min=0, help="And within this rotation.")] = 0.0,
    new_pilot: Annotated[bool, typer.Option("--new-pilot", help="Also on a new pilot.")] = False,
    comment: str = "",
    server: AddressFlag = DEFAULT_SERVER,
) -> None:
    """Allow a plan to be delivered."""
    from ffmservice.geometry.couch import CouchPose

    ranges = {axis: shift_mm if "_mm" in axis else shift_deg for axis in CouchPose.model_fields}
    shifts = CouchPose.parse(ranges, "The range of shifts") if shift_mm or shift_deg else None
    with connect(server) as client:
        approval = client.approve(plan_id, digest.strip(), shifts, new_pilot, comment)
    print(f"{plan_id} is approved by {approval.approver}.")


@command.command()
def revoke(plan_id: PlanId, server: AddressFlag = DEFAULT_SERVER) -> None:
    """Withdraw a plan's approval, also from its replans."""
    with connect(server) as client:
        client.revoke(plan_id)


@command.command()
def deliver(
    plan_id: PlanId,
    controller: Annotated[str, typer.Option(help="A name from `ffm remote list controllers`.")],
    context: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="The patient and the room now, as a ScanContext in JSON. Only a simulated "
            "controller can do without it.",
        ),
    ] = None,
    server: AddressFlag = DEFAULT_SERVER,
    as_json: JsonFlag = False,
) -> None:
    """Expose an approved plan. Ctrl-C stops the beam."""
    with connect(server) as client:
        if context:
            room = _read_context(context)
        else:
            known = {found.name: found for found in client.list_controllers()}
            if controller not in known:
                raise unknown_choice("controller", controller, known)
            if known[controller].error:
                raise FfmError("CONTROLLER_UNREACHABLE", known[controller].error)
            if not known[controller].simulated:
                raise InputError("CONTEXT_MISSING", "Real hardware needs --context FILE.")
            room = client.get_plan(plan_id).context
        with progress_bar() as progress:
            delivery = client.deliver(plan_id, controller, room, progress)
    if as_json:
        return print_json(_json(delivery))
    record = delivery.record
    dose = f", {record.dose.effective_dose_msv:.3g} mSv" if record.HasField("dose") else ""
    print(f"{delivery.id}: {record.exposed_frames} frames, {record.exposure_mas:.4g} mAs{dose}.")


@command.command()
def cancel(
    record_id: Annotated[str, typer.Argument(metavar="ID", help="Of an operation or a delivery.")],
    server: AddressFlag = DEFAULT_SERVER,
) -> None:
    """Cancel a job, or stop a delivery's beam."""
    with connect(server) as client:
        (client.stop if record_id.startswith("delivery-") else client.cancel)(record_id)


@command.command()
def delete(record_id: AnyId, server: AddressFlag = DEFAULT_SERVER) -> None:
    """Delete a record with its files, or a received series by its UID.

    The audit trail keeps a note.
    """
    with connect(server) as client:
        client.delete(record_id)


@command.command()
def ready(
    wait_s: Annotated[float, typer.Option(min=0, help="How long to wait for it.")] = 0.0,
    server: AddressFlag = DEFAULT_SERVER,
) -> None:
    """Succeed if the server is ready to plan."""
    with connect(server) as client:
        client.wait_until_ready(wait_s)


def _print_plan(made: Any, as_json: bool) -> None:
    print_warnings(made.summary["warnings"])
    if as_json:
        return print_json(_json(made))
    state = "inherits the approval" if made.HasField("approval") else "needs approval"
    print(f"{made.id} {state}. Digest: {made.schedule_digest}")
    for reason in made.not_inherited_reasons:
        print(f"  {reason}")
    for line in _results(made.results) if made.HasField("results") else ():
        print(printable(line))


def _results(results: Any) -> Iterator[str]:
    console, course, lesion = results.console, results.course, results.detectability
    yield (
        f"{results.effective_dose_msv:.3g} mSv. At equal noise in the ROI, that is "
        f"{results.dose_ratio_to_shipped:.0%} of the shipped protocol's dose."
    )
    yield "Steps: " + ", ".join(f"{step.name} {step.dose_ratio:.0%}" for step in results.steps)
    if console.HasField("gantry_start_deg"):
        arc = f"gantry {console.gantry_start_deg:g}° to {console.gantry_stop_deg:g}°"
    else:
        arc = f"source {console.source_start_deg:g}° to {console.source_stop_deg:g}°"
    yield (
        f"Console: {console.mode}, fan {console.fan}, {arc} {console.direction}, "
        f"{console.voltage_kv:g} kV, {_span(console.current_ma)} mA, {_span(console.pulse_ms)} ms"
        + "".join(f", {part} {name}" for part in _PARTS if (name := getattr(console, part)))
        + (f", blades {_span(console.blades_mm)} mm" if console.blades_mm else "")
    )
    if course.fractions:
        over = ", over TG-180's threshold" if course.plan.over_threshold else ""
        yield (
            f"Course: {course.plan.effective_dose_msv:.3g} mSv in {course.fractions} fractions"
            f"{over}; {course.shipped.effective_dose_msv:.3g} mSv as shipped."
        )
    if results.HasField("detectability"):
        yield f"Lesion: d′ {lesion.d_prime:.2f}; conventional {lesion.conventional_d_prime:.2f}."


def _span(ends: Sequence[float]) -> str:
    return " to ".join(dict.fromkeys(f"{end:.4g}" for end in ends))


def _json(message: Any) -> dict[str, Any]:
    from google.protobuf.json_format import MessageToDict

    return MessageToDict(
        message, preserving_proto_field_name=True, always_print_fields_with_no_presence=True
    )


def _at(value: Any, path: list[str]) -> str:
    for key in path:
        value = value.get(key, "") if value else ""
    if path[-1].endswith("time") and value:
        return f"{value[:19]}Z"
    if isinstance(value, float):
        return f"{value:.3g}"
    return str(value).removeprefix("DELIVERY_OUTCOME_").removeprefix("REPLY_STATE_")


def _read_context(path: Path) -> Any:
    from google.protobuf import json_format

    from ffmservice.core.settings import read_mapping
    from ffmservice.v1.schedule_pb2 import ScanContext

    try:
        return json_format.ParseDict(read_mapping(path), ScanContext())
    except json_format.ParseError as error:
        raise InputError(
            "SETTINGS_INVALID", f"{path.name} is not a ScanContext: {error}"
        ) from error

"""A whole session at the console, against real server, controller and scanner processes."""

import contextlib
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ffmservice.report.page import write_report

from ffmservice.core.progress import Progress, part, silent
from ffmservice.planning.options import PlanOptions
from ffmservice.planning.storage import load_plan
from ffmservice.service.client import Client
from ffmservice.service.launch import launch
from ffmservice.v1 import scanner_pb2 as pb
from ffmsim.controllers.launch import launch_controller
from ffmsim.files.delivery import read_delivered, write_record
from ffmsim.phantoms import phantom
from ffmsim.remote.client import ScannerClient, launch_scanner
from ffmsim.verification import VerifySettings, verify

PRODUCTS = ("pilot", "plan", "delivery.json", "scan")

_PILOT = pb.ProtocolScan(dose_share=0.02, views=90)
_PILOT_PIXEL_MM = 5.0
_SCAN_PIXEL_MM = 4.0


@dataclass(frozen=True)
class Outcome:
    """The contents of the plan's summary.json and verification.json."""

    summary: dict[str, Any]
    verification: dict[str, Any]


def run_loop(
    folder: Path,
    options: PlanOptions,
    settings: VerifySettings,
    say: Callable[[str], None],
    progress: Progress = silent,
) -> Outcome:
    """From a low-dose pilot of the thorax phantom to the measured gain; writes `PRODUCTS`.

    The options' scanner must be a preset.
    """
    device = options.device
    progress("Starting the server, the controller and the scanner", 0)
    with contextlib.ExitStack() as stack:
        data_dir = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="ffm-demo-")))
        controller = stack.enter_context(launch_controller(device)).address
        # The long lease keeps a busy computer from stopping the beam.
        links = {device: {"address": controller, "lease_s": 30}}
        served = {"workers": 1, "warm_up": False, "controllers": links}
        server = stack.enter_context(launch(data_dir, served)).address
        flags = "--scanner", options.scanner.name, "--controller", controller
        address = stack.enter_context(launch_scanner("thorax", *flags))
        service = stack.enter_context(Client(server))
        scanner = stack.enter_context(ScannerClient(address))
        say(f"Server on {server}, {device} controller on {controller}, scanner on {address}.")

        request = pb.AcquireRequest(
            protocol=_PILOT, outputs=[pb.SCAN_OUTPUT_CT], pixel_mm=_PILOT_PIXEL_MM
        )
        scanner.acquire(request, folder / "pilot", part(progress, 0.05, 0.15))
        say(f"Pilot: {_PILOT.views} views at {_PILOT.dose_share:.0%} of the protocol's dose.")

        point = scanner.room().isocenter
        options = options.changed(isocenter_mm=(point.x_mm, point.y_mm, point.z_mm))
        case = service.upload(folder / "pilot" / "ct")
        planned = service.plan(case.id, options, progress=part(progress, 0.15, 0.5))
        service.download(planned.id, folder / "plan", report=False)
        plan = load_plan(folder / "plan")
        say(
            f"Plan: {plan.summary['effective_dose_msv']:.2f} mSv, with a predicted gain of "
            f"{plan.summary['gain']['conventional']:.2f} over the conventional scan."
        )

        service.approve(planned.id, planned.schedule_digest)
        room = scanner.arm(plan.schedule)
        delivery = service.deliver(planned.id, device, room, part(progress, 0.5, 0.55))
        record = service.delivery_record(delivery.id)
        write_record(record, folder / "delivery.json")
        say(
            f"Approved and delivered: {record.exposed_frames} frames read back, "
            f"{record.dose.effective_dose_msv:.2f} mSv."
        )

        request = pb.AcquireRequest(
            delivered=pb.DeliveredScan(delivery_id=delivery.id),
            outputs=[pb.SCAN_OUTPUT_CT],
            pixel_mm=max(settings.pixel_mm, _SCAN_PIXEL_MM),
        )
        scanner.acquire(request, folder / "scan", part(progress, 0.55, 0.7))
        say("Scanned through the read-back positions, and reconstructed.")

    result = verify(
        plan,
        settings,
        delivered=read_delivered(folder / "delivery.json", plan.schedule),
        patient=phantom("thorax", 2.5).ct,
        progress=part(progress, 0.7, 0.95),
    )
    result.save(folder / "plan")
    progress("Writing the report", 0.95)
    write_report(plan, folder / "plan" / "report.html")
    return Outcome(plan.summary, result.summary)

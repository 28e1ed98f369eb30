"""A whole session at the console, against real server, controller and scanner processes."""

import contextlib
import math
import tempfile
from collections.abc import Callable
from pathlib import Path

from ffmservice import Plan, PlanOptions, load_plan
from ffmservice.core.progress import Progress, part, silent
from ffmservice.geometry.case import Case
from ffmservice.service.client import Client
from ffmservice.service.launch import launch
from ffmservice.v1 import scanner_pb2 as pb
from ffmsim.controllers.launch import launch_controller
from ffmsim.files.delivery import read_delivered, write_record
from ffmsim.files.patient import write_case
from ffmsim.remote.client import ScannerClient
from ffmsim.remote.launch import launch_scanner
from ffmsim.scanner.subject import Setup
from ffmsim.verification import Verification, VerifySettings, verify

PRODUCTS = ("planning-ct", "pilot", "plan", "delivery.json", "scan")
SETUP = Setup(shift_mm=(4, -3, 2))
"""How the patient lies today, which only the pilot tells the server."""

_PILOT = pb.ProtocolScan(dose_share=0.02, views=90, length_mm=100)
_PILOT_PIXEL_MM = 5.0
_SCAN_PIXEL_MM = 4.0


def run_loop(
    folder: Path,
    case: Case,
    options: PlanOptions,
    settings: VerifySettings,
    say: Callable[[str], None],
    progress: Progress = silent,
) -> tuple[Plan, Verification]:
    """From a pilot of `case`, who lies a little off, to the measured gain; writes `PRODUCTS`."""
    device, planning_ct = options.device, write_case(case, folder / "planning-ct")
    progress("Starting the server, the controller and the scanner", 0)
    with contextlib.ExitStack() as stack:
        scratch = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="ffm-demo-")))
        flags: list[object] = []
        for index, mode in enumerate([options.scanner, *options.modes]):
            file = scratch / f"mode-{index}.json"
            file.write_text(mode.model_dump_json(), encoding="utf-8")
            flags += ["--mode" if index else "--scanner", file]
        controller = stack.enter_context(launch_controller(device)).address
        # The long lease keeps a busy computer from stopping the beam.
        links = {device: {"address": controller, "lease_s": 30}}
        served = {"workers": 1, "warm_up": False, "controllers": links}
        server = stack.enter_context(launch(scratch / "data", served)).address
        flags += ["--controller", controller]
        flags += ["--shift-mm", ",".join(map(str, SETUP.shift_mm))]
        address = stack.enter_context(launch_scanner(planning_ct, *flags))
        service = stack.enter_context(Client(server))
        scanner = stack.enter_context(ScannerClient(address))
        say(f"Server on {server}, {device} controller on {controller}, scanner on {address}.")

        request = pb.AcquireRequest(
            protocol=_PILOT, outputs=[pb.SCAN_OUTPUT_RT_IMAGE], pixel_mm=_PILOT_PIXEL_MM
        )
        scanner.acquire(request, folder / "pilot", part(progress, 0.05, 0.15))
        say(
            f"Pilot: {_PILOT.views} raw projections with {_PILOT.dose_share:.0%} of the protocol's "
            f"charge, of a patient who lies {math.hypot(*SETUP.shift_mm):.1f} mm off."
        )

        point = scanner.room().isocenter
        isocenter_mm = point.x_mm, point.y_mm, point.z_mm
        options = options.changed(isocenter_mm=isocenter_mm)
        uploaded = service.upload([planning_ct, folder / "pilot"])
        planned = service.plan(uploaded.id, options, progress=part(progress, 0.15, 0.5))
        service.download(planned.id, folder / "plan", report=False)
        plan = load_plan(folder / "plan")
        say(
            f"Plan: {plan.summary['effective_dose_msv']:.2f} mSv after the pilot's "
            f"{plan.summary['pilot_dose_msv']:.2f}, with a predicted gain of "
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
        patient=SETUP.patient(case.ct, isocenter_mm, case.patient.position),
        progress=part(progress, 0.7, 1),
    )
    result.save(folder / "plan")
    return plan, result

"""Schedules, and controllers in their own processes."""

import contextlib
import functools

from ffmservice.delivery.link import Link
from ffmservice.delivery.run import prepare_delivery, run_delivery
from ffmservice.delivery.settings import LinkSettings
from ffmservice.devices.conformance import sweep
from ffmservice.devices.registry import create_device
from ffmservice.export.schedule import to_schedule
from ffmservice.geometry.case import Patient
from ffmservice.geometry.couch import CouchPose
from ffmservice.geometry.scanner import scanner_preset
from ffmsim.controllers.launch import launch_controller

PATIENT = Patient(id="P-1729", frame_of_reference_uid="1.2.3")


def schedule_of(program):
    return to_schedule(program, PATIENT, CouchPose(vertical_mm=-120), "stock")


@functools.cache
def swept(device="wedge", scanner="truebeam-thorax", **settings):
    return schedule_of(sweep(create_device(device, scanner_preset(scanner), settings)))


def link_to(address, **settings):
    """By default its lease outlasts any hiccup of a busy machine."""
    return Link(LinkSettings(address=address, **{"lease_s": 30, **settings}))


@contextlib.contextmanager
def linked(*flags, device="wedge", **settings):
    with (
        launch_controller(device, *flags) as controller,
        link_to(controller.address, **settings) as link,
    ):
        yield link


def deliver(link, name, schedule, **callbacks):
    record = prepare_delivery(link, name, schedule, schedule.context)
    return run_delivery(link, record, schedule, **callbacks)

import numpy as np
import pytest

from ffmservice.delivery.conformance import check_controller
from ffmservice.delivery.link import Link
from ffmservice.delivery.settings import LinkSettings
from ffmservice.devices.base import Beam
from ffmservice.devices.conformance import check_model
from ffmservice.devices.registry import create_device
from ffmservice.geometry.scanner import scanner_preset
from ffmsim.controllers.launch import launch_controller


def mounted(scanner="truebeam-head"):
    return create_device("double-wedge", scanner_preset(scanner))


def failures(findings):
    return [finding for finding in findings if finding.verdict == "fail"]


def test_the_beam_is_open_between_the_tips():
    beam = Beam(np.array([-0.3, -0.2, 0.2, 0.3]), np.array([-0.01, 0.01]))
    assert mounted().levels(np.array([[-5.0, 5.0]]), beam).tolist() == [[[30, 0, 30]]]


@pytest.mark.parametrize("scanner", ["truebeam-head", "truebeam-thorax", "diagnostic-ct"])
def test_the_model_conforms(scanner):
    assert not failures(check_model(mounted(scanner)))


def test_the_controller_conforms():
    # Put the address of your own controller here.
    with (
        launch_controller("double-wedge") as controller,
        Link(LinkSettings(address=controller.address, lease_s=20)) as link,
    ):
        assert not failures(check_controller(link, mounted()))

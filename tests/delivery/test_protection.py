"""TLS and credentials on the link, and the controller's command."""

import json

import pytest

from ffmservice.core.errors import FfmError, InputError
from ffmservice.v1.delivery_pb2 import DELIVERY_OUTCOME_COMPLETED
from ffmsim.controllers import server
from ffmsim.controllers.faults import Fault
from ffmsim.controllers.launch import launch_controller
from tests.delivery.certificates import self_signed
from tests.delivery.rig import deliver, link_to, swept
from tests.support import ffm


def test_only_a_caller_with_the_certificate_and_the_token_gets_through(tmp_path):
    (cert, key), client, stranger = (self_signed(tmp_path, name) for name in ("a", "b", "c"))
    token, wrong = tmp_path / "token", tmp_path / "wrong"
    token.write_text("t" * 32 + "\r\n", encoding="utf-8-sig")
    wrong.write_text("w" * 32)
    flags = "--cert", cert, "--key", key, "--client-ca", client[0], "--token-file", token
    good = {"ca": cert, "cert": client[0], "key": client[1], "token_file": token}
    with launch_controller("wedge", *flags) as controller:
        address = controller.address.replace("127.0.0.1", "localhost")
        for change, reason in (
            ({"token_file": wrong}, "CONTROLLER_DENIED"),
            ({"token_file": None}, "CONTROLLER_DENIED"),
            ({"cert": stranger[0], "key": stranger[1]}, "CONTROLLER_UNREACHABLE"),
            ({"cert": None, "key": None}, "CONTROLLER_UNREACHABLE"),
            ({"ca": stranger[0]}, "CONTROLLER_UNREACHABLE"),
            ({"ca": None, "cert": None, "key": None}, "CONTROLLER_UNREACHABLE"),
        ):
            with link_to(address, **good | change) as link, pytest.raises(FfmError) as refusal:
                link.kickoff("d")
            assert refusal.value.reason == reason
        with link_to(address, **good) as link:
            assert deliver(link, "d", swept()).outcome == DELIVERY_OUTCOME_COMPLETED


def test_a_controller_will_not_listen_unprotected_beyond_loopback(monkeypatch):
    monkeypatch.setattr(server.grpc, "server", lambda *_, **__: pytest.fail("it went on to listen"))
    with pytest.raises(InputError, match="not loopback"):
        server.start_server(None, "192.0.2.1:0", server.Protection())


@pytest.mark.slow
def test_the_commands_check_a_controller_and_refuse_its_port():
    with launch_controller("bowtie") as controller:
        address = controller.address
        result = ffm("conformance", "bowtie", "--controller", address, "--json")
        second = ffm("controller", "bowtie", "--listen", address, timeout=120)
    findings = json.loads(result.stdout)["findings"]
    assert result.returncode == 0, findings
    assert sum(finding["part"] == "controller" for finding in findings) == 10
    assert second.returncode == 2
    assert "Cannot listen" in second.stderr


@pytest.mark.parametrize("text", ["stuk", "stuck@x", "crash:wedge_1", "stall=3", "tube=-1", ""])
def test_a_mistyped_fault_is_refused(text):
    with pytest.raises(InputError):
        Fault.parse(text)

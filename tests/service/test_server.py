"""Starting and stopping, and what an operator sees."""

import http.client
import re
import signal
import time
from pathlib import Path

import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc
from prometheus_client.parser import text_string_to_metric_families

from ffmservice.service.errors import CODES
from ffmservice.service.server import SERVICES
from tests.delivery.certificates import self_signed
from tests.service.rig import PATIENT_WORDS, eventually, fails, options, serving, start_plan
from tests.support import ROOT, ffm


def assert_refused(result, words):
    assert result.returncode == 2
    assert words in result.stderr and "Traceback" not in result.stderr


@pytest.mark.parametrize("host", ["127.0.0.1", "localhost"])
def test_a_second_server_on_the_same_port_is_refused(rig, tmp_path, host):
    address = rig.server.address.replace("127.0.0.1", host)
    result = ffm("serve", "--listen", address, "--data-dir", tmp_path / "data", timeout=120)
    assert_refused(result, "Address already in use")
    assert not (tmp_path / "data").exists()


def test_the_unit_tries_again_while_the_port_is_taken(rig, tmp_path):
    unit = (ROOT / "deploy" / "ffmservice.service").read_text()
    flags = re.search(r"^ExecStart=.*server.toml (.*)", unit, re.M)[1].split()
    final = re.search(r"^RestartPreventExitStatus=(.*)", unit, re.M)[1].split()
    result = ffm("serve", "--listen", rig.server.address, "--data-dir", tmp_path, *flags)
    assert "Address already in use" in result.stderr
    assert str(result.returncode) not in ["0", *final]


@pytest.mark.slow
def test_a_waiting_client_finds_out_that_the_server_has_frozen(stocked, planned):
    with serving(stocked()) as rig:
        operation_id, began = start_plan(rig, planned.case), time.monotonic()
        with fails("SERVER_UNREACHABLE"):
            rig.client.wait(operation_id, lambda *_: rig.server.process.send_signal(signal.SIGSTOP))
        rig.kill()
    assert time.monotonic() - began < 60, "a scan would be over by now"


def test_a_second_server_on_the_same_folder_is_refused_and_disturbs_nothing(rig):
    (in_flight := rig.data_dir / "staging" / "in-flight").mkdir()
    result = ffm("serve", "--listen", "127.0.0.1:0", "--data-dir", rig.data_dir, timeout=120)
    assert_refused(result, "Another server is using")
    in_flight.rmdir()


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("retension_days = 3", "Did you mean 'retention_days'?"),
        ('[tls]\ncert = "a.pem"\nkey = "b.key"', "b.key is not the key of a.pem"),
    ],
)
def test_bad_settings_are_named(tmp_path, text, words):
    self_signed(tmp_path, "a"), self_signed(tmp_path, "b")
    settings = tmp_path / "server.toml"
    settings.write_text(f'listen = "127.0.0.1:0"\ndata_dir = "data"\n{text}', encoding="utf-16")
    assert_refused(ffm("serve", "--settings", settings, timeout=120), words)


@pytest.mark.slow
def test_health_follows_the_workers_and_the_shutdown(tmp_path):
    with serving(tmp_path, warm_up=True) as rig:
        watch = health_pb2_grpc.HealthStub(rig.channel).Watch(health_pb2.HealthCheckRequest())
        status = health_pb2.HealthCheckResponse
        assert any(answer.status == status.SERVING for answer in watch)
        assert rig.worker_pids(), "it was ready before its worker"
        rig.server.process.terminate()
        assert next(watch).status == status.NOT_SERVING
        watch.cancel()
        assert rig.server.process.wait(120) == 0
        assert not Path(f"/proc/{rig.worker_pids()[0]}").exists()


def test_the_server_process_loads_no_compiler(rig, planned):
    assert {device.name for device in rig.client.list_devices()} >= {"wedge", "fluid", "aperture"}
    assert "llvmlite" in Path(f"/proc/{rig.worker_pids()[-1]}/maps").read_text()
    assert "llvmlite" not in Path(f"/proc/{rig.server.process.pid}/maps").read_text()


def test_equipment_is_listed_with_its_limits(rig, planned):
    devices = {device.name: device for device in rig.client.list_devices("truebeam-thorax")}
    schedule = rig.client.schedule(planned.plan.id)
    assert [axis.name for axis in devices["wedge"].axes] == list(schedule.control_names)
    assert devices["wedge"].deliverable and not devices["ideal"].deliverable
    (controller,) = rig.client.list_controllers()
    digests = {devices["wedge"].settings_digest, controller.device_digest}
    assert digests == {schedule.context.device_digest}
    scanners = {scanner.name: scanner.digest for scanner in rig.client.list_scanners()}
    assert scanners["truebeam-thorax"] == schedule.context.scanner_digest


def test_metrics_count_calls_and_plans(rig, planned):
    connection = http.client.HTTPConnection(rig.server.addresses["metrics"])
    connection.request("GET", "/metrics")
    families = text_string_to_metric_families(connection.getresponse().read().decode())
    values = {(it.name, *it.labels.values()): it.value for f in families for it in f.samples}
    assert values["ffm_calls_total", "OK", "CreatePlan"] >= 1
    assert values["ffm_operations_total", "plan", "OK"] >= 1
    assert values["ffm_jobs_queued", "couch"] == 0


def test_the_log_is_json_and_names_no_patient(rig, planned, tmp_path):
    (stray := tmp_path / "Jane-Roe.zip").write_bytes(b"PK\x03\x04 and no more")
    with fails("ZIP_DAMAGED", "Jane-Roe") as caught:
        rig.client.plan(rig.client.upload(stray).id, options())
    assert str(rig.data_dir) not in caught.value.message
    assert list(rig.client.list_plans("FFM-THORAX"))
    with fails("PLAN_NOT_FOUND"):
        rig.client.get_plan("FFM-THORAX")
    eventually(lambda: any(it["reason"] == "PLAN_NOT_FOUND" for it in rig.events("call")))
    written = rig.server.log.read_text() + str(list(rig.client.list_audit()))
    assert not [word for word in PATIENT_WORDS if word in written]


def test_the_manual_has_every_call_and_reason():
    words = set(re.findall(r"\w+", (ROOT / "docs" / "api.md").read_text(encoding="utf-8")))
    assert not {*CODES, *(it.name for service in SERVICES for it in service.methods)} - words

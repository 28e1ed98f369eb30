"""Credentials, roles, TLS and limits. Every server here binds loopback only."""

import threading
import tomllib
from typing import get_args

import grpc
import pytest
from google.protobuf import descriptor_pool
from grpc_reflection.v1alpha import reflection_pb2, reflection_pb2_grpc

from ffmservice.service.client import Client, Credentials
from ffmservice.service.launch import launch
from ffmservice.service.server import SERVICES
from ffmservice.service.settings import RoleName, ServerSettings, token_digest
from ffmservice.v1 import access_pb2, case_service_pb2, delivery_service_pb2
from ffmservice.v1.case_service_pb2_grpc import CaseServiceStub
from ffmservice.v1.delivery_service_pb2_grpc import DeliveryServiceStub
from tests.delivery.certificates import self_signed
from tests.service.rig import QUICK, eventually, fails, refusal, serving
from tests.support import ROOT, ffm

ROLES = get_args(RoleName)
OURS = [method for service in SERVICES for method in service.methods]
STANDARD = [
    method
    for name in ("grpc.health.v1.Health", "grpc.reflection.v1alpha.ServerReflection")
    for method in descriptor_pool.Default().FindServiceByName(name).methods
]


def role_of(method):
    role = method.GetOptions().Extensions[access_pb2.required_role]
    return access_pb2.Role.Name(role).removeprefix("ROLE_").lower()


@pytest.fixture(scope="module")
def guarded(tmp_path_factory):
    """Each client's token is its name."""
    roles = {f"only-{role}": [role] for role in ROLES}
    roles |= {f"all-but-{role}": sorted(set(ROLES) - {role}) for role in ROLES}
    clients = {name: {"roles": roles[name], "token_sha256": token_digest(name)} for name in roles}
    with serving(tmp_path_factory.mktemp("guarded"), clients=clients) as rig:
        yield rig


def answer(rig, method, token=None):
    """The code with which the server answers an empty request."""
    call = rig.channel.stream_stream(f"/{method.containing_service.full_name}/{method.name}")
    answers = call(iter([b""]), metadata=[("authorization", f"Bearer {token}")] * bool(token))
    try:
        next(answers, None)
    except grpc.RpcError as error:
        return error.code().name
    answers.cancel()
    return "OK"


@pytest.mark.parametrize("method", OURS + STANDARD, ids=lambda method: method.name)
def test_no_call_is_answered_without_credentials(guarded, method):
    assert answer(guarded, method) == "UNAUTHENTICATED"
    assert answer(guarded, method, "a-token-of-nobody") == "UNAUTHENTICATED"


@pytest.mark.parametrize("method", OURS, ids=lambda method: method.name)
def test_a_call_needs_its_role_and_no_other(guarded, method):
    assert answer(guarded, method, f"all-but-{role_of(method)}") == "PERMISSION_DENIED"
    allowed = answer(guarded, method, f"only-{role_of(method)}")
    assert allowed in ("OK", "NOT_FOUND", "INVALID_ARGUMENT")


def test_reading_is_all_that_a_reader_can_do():
    for method in OURS:
        reads = method.name.startswith(("Get", "List", "Watch", "Download"))
        assert (role_of(method) == "read") == reads, method.name
        takes_id = "request_id" in method.input_type.fields_by_name or method.client_streaming
        assert takes_id != reads, method.name


def test_the_server_offers_no_service_that_these_tests_miss(guarded):
    info = reflection_pb2_grpc.ServerReflectionStub(guarded.channel).ServerReflectionInfo
    request = reflection_pb2.ServerReflectionRequest(list_services="")
    (listing,) = info(iter([request]), metadata=[("authorization", "Bearer only-read")])
    offered = {service.name for service in listing.list_services_response.service}
    assert offered == {method.containing_service.full_name for method in OURS + STANDARD}


def test_mutual_tls_names_the_client(tmp_path):
    server, console, stranger = (self_signed(tmp_path, name) for name in ("a", "b", "c"))
    made = ffm("token", "Dr. Roe", "--role", "read", "--role", "plan", "--out", tmp_path / "token")
    assert (tmp_path / "token").stat().st_mode & 0o077 == 0
    clients = tomllib.loads(made.stdout)["clients"]
    clients["console"] = {"roles": ["read"], "certificate_name": "localhost"}
    tls = {"cert": server[0], "key": server[1], "client_ca": console[0]}
    with launch(tmp_path / "data", QUICK | {"tls": tls, "clients": clients}) as running:
        address = running.address.replace("127.0.0.1", "localhost")

        def upload(*credentials):
            with Client(address, Credentials(*credentials), patience_s=0) as client:
                return client.upload(server[0])

        with fails("ROLE_MISSING", "'console' lacks the role 'plan'"):
            upload(None, server[0], *console)
        token = (tmp_path / "token").read_text().strip()
        assert upload(token, server[0], *console).creator == "Dr. Roe"
        for refused in ([], [server[0]], [server[0], *stranger], [stranger[0], *console]):
            with fails("SERVER_UNREACHABLE"):
                upload(token, *refused)


TLS = {"cert": "a.pem", "key": "a.key"}
CLIENTS = {"a": {"roles": ["read"], "token_sha256": "0" * 64}}
SENDERS = {"listen": "0.0.0.0:104", "allowed_ae_titles": ["A"]}


@pytest.mark.parametrize(
    "settings",
    [
        *({"listen": f"{host}:1"} for host in ("0.0.0.0", "[::]", "192.0.2.1", "127.example.org")),
        {"listen": "0.0.0.0:1", "tls": TLS},
        {"listen": "0.0.0.0:1", "clients": CLIENTS},
        {"metrics_listen": "0.0.0.0:1", "tls": TLS},
        {"dicom": SENDERS},
        {"dicom": SENDERS | {"allow_plaintext": True}},
        {"controllers": {"room": {"address": "192.0.2.1:1"}}},
    ],
)
def test_settings_that_would_expose_the_server_are_refused(settings):
    with fails("SETTINGS_INVALID", "loopback"):
        ServerSettings.parse({"data_dir": "data", **settings})


def test_the_example_settings_are_valid():
    settings = ServerSettings.read(ROOT / "deploy" / "server.toml").anchored(ROOT / "deploy")
    assert settings.controllers["room-1"].ca == ROOT / "deploy" / "controllers-ca.pem"


def test_limits_on_calls_and_streams_never_hold_up_a_stop(tmp_path):
    with serving(tmp_path, quotas={"calls_per_s": 0.001, "streams": 1}) as rig:
        assert list(rig.client.list_cases()) == []
        with fails("RATE_LIMITED"):
            list(rig.client.list_cases())
        stop, request = DeliveryServiceStub(rig.channel).StopDelivery, delivery_service_pb2
        assert refusal(stop, request.StopDeliveryRequest()) == ("NOT_FOUND", "DELIVERY_NOT_FOUND")


def test_streams_cannot_take_every_thread(tmp_path):
    def endless():
        file = {"name": "a", "size_bytes": 1, "sha256": "0" * 64}
        yield case_service_pb2.UploadCaseRequest(header={"files": [file]})
        release.wait(240)

    release = threading.Event()
    with serving(tmp_path / "data", quotas={"streams": 1}) as rig:
        held = CaseServiceStub(rig.channel).UploadCase.future(endless())
        eventually(lambda: list(rig.data_dir.glob("staging/*")))
        with fails("TOO_MANY_STREAMS"):
            rig.client.upload(__file__)
        assert list(rig.client.list_cases()) == []
        release.set()
        held.exception()
        assert rig.client.upload(__file__).file_count == 1

"""Uploads are kept whole or not at all, and stay inside their folder."""

import hashlib
import os
import re
import resource
import subprocess
import threading

import grpc
import pytest
from google.protobuf import json_format

from ffmservice.core.errors import CancelledError
from ffmservice.service.files import bundle
from ffmservice.v1 import case_service_pb2 as pb
from ffmservice.v1.case_service_pb2_grpc import CaseServiceStub
from tests.service.rig import eventually, fails, refusal, serving
from tests.support import ROOT


def file(name="a.dcm", data=b"abcdef"):
    return pb.File(name=name, size_bytes=len(data), sha256=hashlib.sha256(data).hexdigest())


def messages(files, *chunks, **header):
    yield pb.UploadCaseRequest(header=pb.UploadHeader(files=files, **header))
    for chunk in chunks:
        yield pb.UploadCaseRequest(chunk=chunk)


def kept(rig):
    return sorted(rig.data_dir.glob("cases/*")), len(list(rig.client.list_cases()))


def staged(rig):
    return list(rig.data_dir.glob("staging/*"))


@pytest.fixture
def upload(rig):
    return CaseServiceStub(rig.channel).UploadCase


def test_chunks_may_end_anywhere_and_a_retry_makes_no_second_case(rig, upload):
    files = [file("x/ä.dcm", b"abc"), file("empty", b""), file("x/y/b", b"defg")]
    case, again = (
        upload(messages(files, b"a", b"", b"bcde", b"fg", request_id="up-1")).case for _ in range(2)
    )
    assert again == case == rig.client.get_case(case.id)
    folder = rig.data_dir / "cases" / case.id / "files"
    assert [(folder / it.name).read_bytes() for it in files] == [b"abc", b"", b"defg"]
    rig.client.delete(case.id)
    assert not folder.exists()
    with fails("CASE_NOT_FOUND"):
        rig.client.get_case(case.id)


@pytest.mark.parametrize(
    ("files", "chunks", "expected"),
    [
        ([file()], [b"abcdeX"], ("DATA_LOSS", "UPLOAD_DIGEST_MISMATCH")),
        ([file()], [b"abc"], ("DATA_LOSS", "UPLOAD_INCOMPLETE")),
        ([file()], [b"abcdef", b"g"], ("INVALID_ARGUMENT", "UPLOAD_INVALID")),
        ([], [], ("INVALID_ARGUMENT", "UPLOAD_INVALID")),
        ([file(), file()], [], ("INVALID_ARGUMENT", "UPLOAD_INVALID")),
        ([file("a"), file("a/b")], [], ("INVALID_ARGUMENT", "UPLOAD_INVALID")),
        ([pb.File(name="a", size_bytes=1)], [], ("INVALID_ARGUMENT", "UPLOAD_INVALID")),
        ([pb.File(name="a", size_bytes=2**60)], [], ("RESOURCE_EXHAUSTED", "UPLOAD_TOO_LARGE")),
        *(
            ([file(name)], [b"abcdef"], ("INVALID_ARGUMENT", "FILE_NAME_INVALID"))
            for name in ("../a", "a/../../b", "/", "a\\b", "C:a", "a\0", "", "é" * 9000)
        ),
    ],
)
def test_a_bad_upload_leaves_nothing(rig, upload, files, chunks, expected):
    before = kept(rig)
    assert refusal(upload, messages(files, *chunks)) == expected
    assert kept(rig) == before and not staged(rig)


def test_a_layout_can_name_only_the_uploaded_files(upload):
    request = messages([file()], b"abcdef", layout={"sensitivity": "../../../store.sqlite"})
    assert refusal(upload, request) == ("INVALID_ARGUMENT", "UPLOAD_INVALID")


def test_a_message_over_the_limit_is_refused(upload):
    data = bytes(5 * 2**20)
    with pytest.raises(grpc.RpcError) as caught:
        upload(messages([file(data=data)], data))
    assert caught.value.code() == grpc.StatusCode.RESOURCE_EXHAUSTED


def half_sent(release):
    yield from messages([file()], b"abc")
    release.wait(240)


def test_an_aborted_upload_leaves_nothing(rig, upload):
    before, release = kept(rig), threading.Event()
    call = upload.future(half_sent(release))
    eventually(lambda: list(rig.data_dir.glob("staging/*/files/a.dcm")))
    call.cancel()
    release.set()
    eventually(lambda: not staged(rig))
    assert kept(rig) == before


def test_the_client_raises_what_its_progress_raised(rig, thorax):
    def cancel(stage, done):
        if done > 0.05:
            raise CancelledError("CANCELLED", "Enough.")

    before = kept(rig)
    with fails("CANCELLED", "Enough"):
        rig.client.upload(thorax, progress=cancel)
    assert kept(rig) == before


def test_a_full_disk_is_named_and_the_server_carries_on(tmp_path):
    large = tmp_path / "large"
    large.write_bytes(os.urandom(3 * 2**20))
    with serving(tmp_path / "data", quotas={"upload_mb": 2**40}) as rig:
        earlier = rig.client.upload(large)
        declared = messages([pb.File(name="a", size_bytes=2**55, sha256="0" * 64)])
        upload = CaseServiceStub(rig.channel).UploadCase
        assert refusal(upload, declared) == ("RESOURCE_EXHAUSTED", "DISK_FULL")

        # From here on the kernel fails the server's writes past 1 MiB.
        pid, limit = rig.server.process.pid, resource.RLIMIT_FSIZE
        unlimited = resource.prlimit(pid, limit)
        resource.prlimit(pid, limit, (2**20, unlimited[1]))
        with fails("DISK_FULL"):
            rig.client.upload(large)
        assert list(rig.client.list_cases()) == [earlier] and not staged(rig)
        resource.prlimit(pid, limit, unlimited)
        assert rig.client.upload(large).digest == earlier.digest


def test_too_many_long_names_are_refused_with_the_advice_to_zip_them(tmp_path):
    (folder := tmp_path.joinpath("inputs", *["1.2." * 50] * 4)).mkdir(parents=True)
    for number in range(2500):
        (folder / f"{number}.dcm").write_bytes(b"x")
    with (
        serving(tmp_path / "data", quotas={"message_mb": 2}) as rig,
        fails("UPLOAD_TOO_LARGE", "2500 files.*zip"),
    ):
        rig.client.upload(tmp_path / "inputs")


def test_the_manuals_upload_in_json_is_accepted(rig, tmp_path):
    manual = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    script = re.search(r"```sh\n(\{\n.*?\n\}) \| grpcurl", manual, re.S)[1]
    (tmp_path / "patient.zip").write_bytes(data := os.urandom(2**21 + 1))
    lines = subprocess.check_output(script, shell=True, cwd=tmp_path).splitlines()
    requests = (json_format.Parse(line, pb.UploadCaseRequest()) for line in lines)
    assert CaseServiceStub(rig.channel).UploadCase(requests).case.size_bytes == len(data)


def test_an_upload_that_stalls_is_dropped(tmp_path):
    with serving(tmp_path, quotas={"upload_pause_s": 0.1}) as rig:
        release = threading.Event()
        code, _ = refusal(CaseServiceStub(rig.channel).UploadCase, half_sent(release))
        release.set()
        assert code == "CANCELLED"
        eventually(lambda: not staged(rig))


def test_files_travel_with_those_that_they_need(tmp_path):
    (tmp_path / "cd" / "IMAGES").mkdir(parents=True)
    for name, text in {
        "map.mhd": "NDims = 3\r\nElementDataFile = my map.raw\r\n",
        "my map.raw": "",
        "geometry.xml": "",
        "unrelated.txt": "",
        "cd/DICOMDIR": "",
        "cd/IMAGES/1": "",
        "cd/away.mhd": "ElementDataFile = ../unrelated.txt",
    }.items():
        (tmp_path / name).write_text(text)
    asked = ("map.mhd", "cd/away.mhd", "cd/DICOMDIR", "geometry.xml")
    assert set(bundle(tmp_path / name for name in asked).files) == {
        *("0/map.mhd", "0/my map.raw", "0/geometry.xml"),
        *("1/away.mhd", "1/DICOMDIR", "1/IMAGES/1"),
    }

"""Routes on a real server, with an archive that tells all that it is offered."""

import io
import re
import socket
import sqlite3
import ssl
import time
import urllib.request
from contextlib import closing

import pydicom
import pynetdicom
import pytest

from ffmservice.core.addresses import split_address
from ffmservice.service.dicom_tls import tls_context
from ffmservice.service.settings import Tls
from ffmsim.files.patient import write_case
from ffmsim.phantoms import phantom
from tests.delivery.certificates import self_signed
from tests.service.rig import PATIENT_WORDS, eventually, fails, serving
from tests.service.routes.rig import (
    COARSE,
    archive,
    dicom_errors,
    free_port,
    push,
    receiver,
    route,
    rt_plan,
    sent,
)
from tests.support import ffm, module

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def shared_server(tmp_path_factory):
    folder = tmp_path_factory.mktemp("routes")
    with archive() as node:
        routes = receiver(
            lung=route(folder, node.port),
            liver=route(folder, node.port, f'{COARSE}roi = "Tumour"', "FFM_LIVER"),
        )
        with serving(folder / "data", dicom=routes, metrics_listen="127.0.0.1:0") as rig:
            rig.archive = node
            yield rig


@pytest.fixture
def rig(shared_server):
    yield shared_server
    client, node = shared_server.client, shared_server.archive
    for series in list(client.list_received()):
        client.delete(series.series_instance_uid)
    for reply in list(client.list_outbox()):
        client.delete(reply.id)
    node.offered.clear()
    node.statuses.clear()


@pytest.fixture(scope="module")
def case(tmp_path_factory):
    """The images, and last the structure set."""
    folder = write_case(phantom("thorax", voxel_mm=12), tmp_path_factory.mktemp("case"))
    return sorted(folder.iterdir())


def settled(rig):
    """Wait until the routes have dealt with all that was pushed."""
    with closing(sqlite3.connect(f"file:{rig.data_dir}/store.sqlite?mode=ro", uri=True)) as store:
        eventually(lambda: not store.execute("SELECT 1 FROM arrivals WHERE pending").fetchall())


def saved(datasets, folder):
    paths = [folder / f"{each.SOPInstanceUID}.dcm" for each in datasets]
    for dataset, path in zip(datasets, paths, strict=True):
        dataset.save_as(path, enforce_file_format=True)
    return paths


def notice_text(dataset):
    (page,) = module("pypdf").PdfReader(io.BytesIO(dataset.EncapsulatedDocument)).pages
    return " ".join(page.extract_text().split())


def metric(rig, name):
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with opener.open(f"http://{rig.server.addresses['metrics']}/metrics") as answer:
        return float(re.search(f"{re.escape(name)} (.*)", answer.read().decode())[1])


def test_each_set_is_planned_once_and_our_own_objects_start_nothing(rig, case, tmp_path):
    push(rig, case, called="FFM")
    assert not list(rig.client.list_outbox())
    push(rig, case[::-1])
    sent(rig, 1)
    assert [each.Modality for each in rig.archive.offered] == ["DOC", "RTPLAN", "RTDOSE"]
    assert not list(rig.data_dir.glob("outbox/*"))

    ours = saved(rig.archive.offered, tmp_path)
    for files, flags in ((ours, []), ([*ours, *case], ["--propose-implicit"]), (case[:1], [])):
        push(rig, files, *flags)
        settled(rig)
    assert len(sent(rig, 1)) and len(rig.archive.offered) == 3

    structures = pydicom.dcmread(case[-1])
    plan = rt_plan(structures, {"DoseReferenceDescription": "gtv"})
    push(rig, saved([plan], tmp_path))
    plans = [rig.client.get_plan(reply.plan_id) for reply in sent(rig, 2)]
    assert [each.options.roi[0].name for each in plans] == ["PTV", "GTV"]
    assert {each.creator for each in plans} == {"route:lung"}
    written = rig.server.log.read_text() + str(list(rig.client.list_audit()))
    assert not [word for word in (*PATIENT_WORDS, structures.SOPInstanceUID) if word in written]


def test_an_incomplete_case_gets_one_notice_and_is_planned_when_it_is_whole(rig, case, tmp_path):
    for files, count in ((case[2:-1], 1), (case[2:-1], 1), (case[-1:], 2), (case[:2], 3)):
        push(rig, files)
        settled(rig)
        replies = sent(rig, count)
    assert [reply.refusal.reason for reply in replies] == [*["CASE_INCOMPLETE"] * 2, ""]
    first, second, report = rig.archive.offered[:3]
    assert "without a structure set" in notice_text(first)
    assert f"2 of the {len(case) - 1} images" in notice_text(second)
    for keyword in ("PatientID", "PatientName", "StudyInstanceUID"):
        assert first[keyword] == report[keyword] == pydicom.dcmread(case[0])[keyword]
    assert dicom_errors(*saved([first], tmp_path)) == []


def test_a_refusal_tells_its_cause_but_no_other_patients_name(rig, case, tmp_path):
    push(rig, case, called="FFM_LIVER")
    assert sent(rig, 1)[0].refusal.reason == "UNKNOWN_ROI"
    assert "Tumour" in notice_text(rig.archive.offered[0])

    structures = pydicom.dcmread(case[-1])
    structures.PatientID, structures.PatientName = "OTHER", "Παπαδόπουλος^Νίκος"
    push(rig, saved([structures], tmp_path))
    assert sent(rig, 2)[1].refusal.reason == "DIFFERENT_PATIENTS"
    notice = rig.archive.offered[1]
    assert notice.PatientName == structures.PatientName
    assert "different patients" in notice_text(notice) and "FFM-THORAX" not in notice_text(notice)


def test_nothing_is_planned_while_the_sender_is_connected(rig, case):
    sender = pynetdicom.AE("PLANNING")
    for class_uid in (pydicom.uid.CTImageStorage, pydicom.uid.RTStructureSetStorage):
        sender.add_requested_context(class_uid)
    address = split_address(rig.server.addresses["dicom"])
    association = sender.associate(*address, ae_title="FFM_LIVER")
    assert [association.send_c_store(path).Status for path in case] == [0] * len(case)
    time.sleep(2)
    early = list(rig.client.list_outbox())
    association.release()
    assert not early and sent(rig, 1)


def test_only_what_the_archive_has_refused_is_sent_again(rig, case):
    rig.archive.statuses.update(DOC=0xA700, RTPLAN=0x0111, RTDOSE=0xB000)
    push(rig, case)
    (reply,) = eventually(lambda: [it for it in rig.client.list_outbox() if it.attempts >= 2])
    assert [each.sent for each in reply.objects] == [False, True, True]
    listed = ffm("remote", "list", "outbox", "--server", rig.server.address).stdout
    assert all(words in listed for words in (reply.id, "SENDING", "0xA700", "FFM-THORAX"))
    assert metric(rig, 'ffm_outbox_replies{route="lung",state="sending"}') == 1
    assert metric(rig, 'ffm_outbox_oldest_seconds{route="lung"}') > 1
    assert metric(rig, 'ffm_outbox_attempts_total{outcome="ARCHIVE_REFUSED",route="lung"}') >= 1
    rig.archive.statuses.clear()
    assert not sent(rig, 1)[0].HasField("delay")
    report, _, _, *again = rig.archive.offered
    assert len(again) >= 2 and all(each == report for each in again)
    assert metric(rig, 'ffm_outbox_replies{route="lung",state="sending"}') == 0


def test_a_damaged_object_is_not_sent_and_its_reply_can_be_made_anew(rig, case):
    rig.archive.statuses.update(DOC=0xA700)
    push(rig, case, called="FFM_LIVER")
    (reply,) = eventually(lambda: [it for it in rig.client.list_outbox() if it.attempts])
    stored = rig.data_dir / "outbox" / reply.id / "DOC.dcm"
    stored.write_bytes(stored.read_bytes().replace(b"FFM-THORAX", b"FFM-THORAY"))
    eventually(lambda: rig.client.get_reply(reply.id).delay.reason == "STORED_FILE_DAMAGED")
    assert {each.PatientID for each in rig.archive.offered} == {"FFM-THORAX"}
    rig.client.delete(reply.id)
    with fails("REPLY_NOT_FOUND"):
        rig.client.get_reply(reply.id)
    assert not stored.exists()
    rig.archive.statuses.clear()
    push(rig, case[-1:], called="FFM_LIVER")
    assert sent(rig, 1)[0].id != reply.id


def test_under_tls_only_an_archive_with_a_trusted_certificate_gets_a_reply(case, tmp_path):
    ours, trusted, stranger = (self_signed(tmp_path, name) for name in "abc")
    port = free_port()
    send_to = {"address": f"localhost:{port}", "ae_title": "ARCHIVE", "tls": True}
    routes = receiver(lung=route(tmp_path, port, incomplete_s=0.5, send_to=send_to))
    tls = {"cert": ours[0], "key": ours[1], "client_ca": trusted[0]}

    def showing(identity):
        files = Tls(cert=identity[0], key=identity[1], client_ca=ours[0])
        return archive(port, tls_context(files, ssl.Purpose.CLIENT_AUTH))

    with serving(tmp_path / "data", dicom=routes, tls=tls) as rig:
        with showing(stranger) as node:
            push(rig, case[:1])
            held = eventually(lambda: rig.events("reply.held_up"))
        assert held[0]["reason"] == "ARCHIVE_UNREACHABLE" and not node.offered
    with serving(tmp_path / "data") as rig:
        assert next(rig.client.list_outbox()).delay.reason == "ROUTE_UNKNOWN"
    with showing(trusted) as node, serving(tmp_path / "data", dicom=routes, tls=tls) as rig:
        eventually(lambda: rig.events("reply.sent"))
        assert len(node.offered) == 1


def test_an_archive_that_hangs_holds_up_neither_another_route_nor_the_shutdown(case, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as mute, archive() as node:
        routes = receiver(
            lung=route(tmp_path, mute.getsockname()[1], incomplete_s=0.5),
            liver=route(tmp_path, node.port, title="FFM_LIVER", incomplete_s=0.5),
        )
        with serving(tmp_path / "data", dicom=routes) as rig:
            push(rig, case[:1])
            mute.settimeout(240)
            with mute.accept()[0]:
                push(rig, case[:1], called="FFM_LIVER")
                eventually(lambda: node.offered)
                assert not rig.events("reply.held_up")
                rig.server.process.terminate()
                assert rig.server.process.wait(30) == 0, "an answer is awaited for 60 s"

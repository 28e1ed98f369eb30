"""The public lung, from DCMTK's storescu to a real Orthanc."""

import json
import random
import zipfile

import pydicom
import pytest

from ffmservice.v1.route_service_pb2 import REPLY_STATE_SENDING
from tests.service.rig import eventually, serving
from tests.service.routes.rig import dicom_errors, free_port, orthanc, push, receiver, route, sent
from tests.support import shared

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def lung(tmp_path_factory):
    folder = tmp_path_factory.mktemp("lung")
    with zipfile.ZipFile(shared("dicom/lung-xio-002.zip")) as packed:
        packed.extractall(folder)
    files = sorted(filter(pydicom.misc.is_dicom, (p for p in folder.rglob("*") if p.is_file())))
    random.Random(0).shuffle(files)
    return files


def assert_filed_once(get, reply, lung, folder):
    image = pydicom.dcmread(lung[0])
    (patient,), (study,) = (json.loads(get(f"{kind}?expand")) for kind in ("patients", "studies"))
    assert patient["MainDicomTags"]["PatientID"] == image.PatientID == "LUNG1-002"
    for keyword in ("StudyInstanceUID", "StudyDate"):  # its slices disagree on the time
        assert study["MainDicomTags"][keyword] == image.get(keyword)
    objects = []
    for instance in json.loads(get("instances")):
        (path := folder / instance).write_bytes(get(f"instances/{instance}/file"))
        assert dicom_errors(path) == []
        objects.append(pydicom.dcmread(path))
    assert {it.SOPInstanceUID for it in objects} == {it.sop_instance_uid for it in reply.objects}
    report, dose, plan = sorted(objects, key=lambda each: each.Modality)
    assert [it.Modality for it in (report, dose, plan)] == ["DOC", "RTDOSE", "RTPLAN"]
    assert report.EncapsulatedDocument.startswith(b"%PDF-")
    assert dose.ReferencedRTPlanSequence[0].ReferencedSOPInstanceUID == plan.SOPInstanceUID
    assert dose.FrameOfReferenceUID == image.FrameOfReferenceUID
    assert 1e-4 < dose.pixel_array.max() * dose.DoseGridScaling < 0.1


def test_a_pushed_case_comes_back_as_report_dose_and_plan(lung, tmp_path):
    port = free_port()
    routes = receiver(lung=route(tmp_path, port, 'scanner = "truebeam-thorax"', incomplete_s=600))
    with orthanc(tmp_path, port) as get, serving(tmp_path / "data", dicom=routes) as rig:
        push(rig, lung)
        (reply,) = sent(rig, 1)
        assert_filed_once(get, reply, lung, tmp_path)
        plan = rig.client.get_plan(reply.plan_id)
        assert plan.options.roi[0].name == "PTV-1" and not plan.HasField("approval")
        assert not list(rig.client.list_deliveries())


def test_the_same_with_the_server_killed_at_each_stage_and_orthanc_late(lung, tmp_path):
    port = free_port()
    routes = receiver(lung=route(tmp_path, port, incomplete_s=600))

    def server():
        return serving(tmp_path / "data", dicom=routes)

    with server() as rig:
        push(rig, lung[:60])
        rig.kill()
    with server() as rig:
        push(rig, lung[50:])
        eventually(lambda: any(it.metadata.running for it in rig.client.list_operations()))
        rig.kill()
    with server() as rig:
        eventually(lambda: next(rig.client.list_outbox()).attempts >= 2)
        (waiting,) = rig.client.list_outbox()
        assert (waiting.state, waiting.delay.reason) == (REPLY_STATE_SENDING, "ARCHIVE_UNREACHABLE")
        rig.kill()
    with server() as rig:
        eventually(lambda: next(rig.client.list_outbox()).attempts > waiting.attempts)
        with orthanc(tmp_path, port) as get:
            sent(rig, 1)
            assert_filed_once(get, waiting, lung, tmp_path)
        assert len(list(rig.client.list_plans())) == len(list(rig.client.list_cases())) == 1
        actions = [event.action for event in rig.client.list_audit(waiting.id)][::-1]
        assert actions == ["reply.opened", "reply.planned", "reply.delayed", "reply.sent"]

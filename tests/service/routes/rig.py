"""Senders and archives for routes."""

import contextlib
import json
import os
import shutil
import socket
import subprocess
import urllib.request
from types import SimpleNamespace

import pydicom
import pynetdicom
from pydicom import Dataset
from pynetdicom import evt

from ffmservice.export import dicom
from ffmservice.geometry.case import Patient
from ffmservice.v1.route_service_pb2 import REPLY_STATE_SENT
from tests.service.rig import eventually
from tests.support import tool, unavailable

COARSE = 'scanner = "truebeam-thorax"\ndevice = "none"\nvoxel_mm = 30\nscatter = false\n'


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as held:
        return held.getsockname()[1]


def route(folder, port, options=COARSE, title="FFM_LUNG", **changes):
    (folder / f"{title}.toml").write_text(options)
    send_to = {"address": f"127.0.0.1:{port}", "ae_title": "ARCHIVE"}
    times = {"quiet_s": 0.5, "incomplete_s": 3}
    values = {"called_ae_title": title, "options": folder / f"{title}.toml", "send_to": send_to}
    return values | times | changes


def receiver(**routes):
    return {"listen": "127.0.0.1:0", "allowed_ae_titles": ["PLANNING"], "routes": routes}


def push(rig, files, *flags, called="FFM_LUNG"):
    """With DCMTK. Python's pynetdicom has a tool of the same name."""
    command = [tool("dcmdump").replace("dcmdump", "storescu"), "-aet", "PLANNING", "-aec", called]
    command += [*flags, *rig.server.addresses["dicom"].split(":"), *files]
    subprocess.run(command, check=True, env=os.environ | {"TCP_NODELAY": "1"})


def sent(rig, count):
    """The replies, oldest first, once there are so many and all have been sent."""

    def replies():
        found = list(rig.client.list_outbox())[::-1]
        assert len(found) <= count
        return len(found) == count and all(it.state == REPLY_STATE_SENT for it in found) and found

    return eventually(replies)


def item(**values):
    dataset = Dataset()
    dataset.update(values)
    return dataset


def rt_plan(structure_set, *targets):
    patient = Patient(structure_set.PatientID, study_uid=structure_set.StudyInstanceUID)
    plan = dicom.new_dataset(pydicom.uid.RTPlanStorage, "RTPLAN", patient)
    plan.ReferencedStructureSetSequence = [
        item(ReferencedSOPInstanceUID=structure_set.SOPInstanceUID)
    ]
    plan.DoseReferenceSequence = [item(DoseReferenceType="TARGET", **each) for each in targets]
    return plan


def dicom_errors(path):
    said = subprocess.run([tool("dciodvfy"), path], capture_output=True, text=True, check=False)
    assert said.stderr, "it names the object's kind"
    return [line for line in said.stderr.splitlines() if line.startswith("Error")]


@contextlib.contextmanager
def archive(port=0, tls=None):
    """It keeps each object that it is offered, and answers with `statuses[modality]`."""
    state = SimpleNamespace(offered=[], statuses={})

    def store(event):
        dataset = event.dataset
        dataset.file_meta = event.file_meta
        state.offered.append(dataset)
        return state.statuses.get(dataset.Modality, 0)

    entity = pynetdicom.AE("ARCHIVE")
    entity.require_called_aet, entity.require_calling_aet = True, ["FFM"]
    entity.supported_contexts = pynetdicom.AllStoragePresentationContexts
    server = entity.start_server(("127.0.0.1", port), False, tls, [(evt.EVT_C_STORE, store)])
    state.port = server.server_address[1]
    try:
        yield state
    finally:
        entity.shutdown()


@contextlib.contextmanager
def orthanc(folder, port):
    """Gives a function that GETs from its REST API. It serves only this machine."""
    program = shutil.which("Orthanc") or shutil.which("Orthanc", path="/usr/sbin")
    http_port, opener = free_port(), urllib.request.build_opener(urllib.request.ProxyHandler({}))
    settings = {
        "StorageDirectory": str(folder / "orthanc"),
        "IndexDirectory": str(folder / "orthanc"),
        "HttpPort": http_port,
        "RemoteAccessAllowed": False,
        "DicomAet": "ARCHIVE",
        "DicomPort": port,
        "DicomCheckCalledAet": True,
        "DicomCheckModalityHost": True,
        "DicomAlwaysAllowEcho": False,
        "DicomAlwaysAllowStore": False,
        "DicomModalities": {"ffm": ["FFM", "127.0.0.1", 11112]},
    }
    (folder / "orthanc.json").write_text(json.dumps(settings))
    command = [program or unavailable("Orthanc is not installed"), folder / "orthanc.json"]
    log = folder / "orthanc.log"

    def get(path):
        with opener.open(f"http://127.0.0.1:{http_port}/{path}", timeout=60) as answer:
            return answer.read()

    def started():
        assert process.poll() is None, log.read_text()
        return "Orthanc has started" in log.read_text()

    with log.open("w") as output, subprocess.Popen(command, stderr=output) as process:
        try:
            eventually(started)
            yield get
        finally:
            process.kill()

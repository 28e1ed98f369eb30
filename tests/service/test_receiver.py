"""Pushing a case as a planning system does, with DCMTK."""

import json
import socket
import ssl
import subprocess

import pydicom
import pynetdicom
import pytest
from pydicom import uid
from pydicom.pixels import get_decoder

from ffmservice.core.addresses import split_address
from ffmservice.intake.dicom.files import SOP_CLASSES
from ffmservice.service.dicom_tls import tls_context
from ffmservice.service.receiver import SYNTAXES
from ffmservice.service.settings import Tls
from tests.delivery.certificates import self_signed
from tests.service.rig import eventually, fails, options, serving
from tests.support import ffm, tool


def dcmtk(name, rig, *arguments, sender="PLANNING", called="FFM"):
    """Whether the tool succeeded. Python's pynetdicom has tools of the same names."""
    program = tool("dcmdump").replace("dcmdump", name)
    titles, address = ["-aet", sender, "-aec", called], rig.server.addresses["dicom"].split(":")
    command = [program, *titles, *address, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, check=False).returncode == 0


def test_only_listed_titles_are_answered(rig):
    assert dcmtk("echoscu", rig)
    assert not dcmtk("echoscu", rig, sender="STRANGER")
    assert not dcmtk("echoscu", rig, called="ARCHIVE")


@pytest.mark.slow
def test_a_pushed_case_plans_like_an_uploaded_one_once_it_is_complete(
    rig, thorax, planned, tmp_path
):
    client, slices = rig.client, sorted(thorax.glob("CT*"))
    structures, image = (pydicom.dcmread(path) for path in (thorax / "RS.dcm", slices[0]))
    with fails("UID_NOT_RECEIVED"):
        client.import_case(structures.SOPInstanceUID)
    assert dcmtk("storescu", rig, thorax / "RS.dcm", *slices[2:])
    with fails("CASE_INCOMPLETE", f"2 of the {len(slices)} images"):
        client.import_case(structures.SOPInstanceUID)
    with fails("CASE_INCOMPLETE", "Give instance_count"):
        client.import_case(image.SeriesInstanceUID)
    with fails("CASE_INCOMPLETE", f"not {len(slices)}"):
        client.import_case(image.SeriesInstanceUID, len(slices))

    assert dcmtk("storescu", rig, "--propose-implicit", *slices[:4])
    counts = {series.modality: series.instance_count for series in client.list_received()}
    assert counts == {"CT": len(slices), "RTSTRUCT": 1}
    assert client.import_case(image.SeriesInstanceUID, len(slices)).file_count == len(slices)
    server = "--server", rig.server.address
    case = client.get_case(
        ffm("remote", "import", structures.SOPInstanceUID, *server).stdout.strip()
    )
    assert client.import_case(image.StudyInstanceUID).digest == case.digest

    assert dcmtk("storescu", rig, "--propose-implicit", *slices)  # must not disturb the case
    assert len(list(rig.data_dir.glob("received/*"))) == len(slices) + 1

    # The structure set says nothing of another series, such as a CBCT that is still arriving.
    planning_uid, image.SeriesInstanceUID, image.SOPInstanceUID = (
        image.SeriesInstanceUID,
        "1.2",
        "1.3",
    )
    image.save_as(tmp_path / "cbct.dcm")
    assert dcmtk("storescu", rig, tmp_path / "cbct.dcm")
    with fails("CASE_INCOMPLETE", "the series 1.2 is whole"):
        client.import_case(image.StudyInstanceUID)
    assert client.import_case(image.StudyInstanceUID, len(slices) + 2).digest != case.digest

    for each in ("1.2", planning_uid, structures.SeriesInstanceUID):
        client.delete(each)
    assert not list(client.list_received()) + list(rig.data_dir.glob("received/*"))
    with fails("UID_NOT_RECEIVED"):
        client.delete(planning_uid)
    (tmp_path / "options.json").write_text(options().model_dump_json())
    made = ffm("remote", "plan", case.id, "--options", tmp_path / "options.json", "--json", *server)
    assert json.loads(made.stdout)["schedule_digest"] == planned.plan.schedule_digest
    assert "FFM-THORAX" not in rig.server.log.read_text()


@pytest.fixture
def image(thorax):
    return pydicom.dcmread(next(thorax.glob("CT*")))


def test_under_tls_only_whole_objects_of_a_limited_size_are_kept(image, tmp_path):
    server, sender, stranger = (self_signed(tmp_path, name) for name in "abc")
    with serving(
        tmp_path / "data",
        tls={"cert": server[0], "key": server[1], "client_ca": sender[0]},
        dicom={"listen": "127.0.0.1:0", "allowed_ae_titles": ["PLANNING"], "tls": True},
        quotas={"upload_mb": 1},
    ) as rig:

        def push(identity=sender):
            image.save_as(tmp_path / "image.dcm")
            tls = ["+tls", identity[1], identity[0], "+cf", server[0]] if identity else []
            return dcmtk("storescu", rig, *tls, tmp_path / "image.dcm")

        assert not push(None) and not push(stranger)
        eventually(lambda: len(rig.events("dicom.handshake_failed")) == 2)
        assert "certificate" in rig.events("dicom.handshake_failed")[1]["cause"]
        assert push()
        image.SOPInstanceUID, series_uid, image.SeriesInstanceUID = (
            "1.2",
            image.SeriesInstanceUID,
            "",
        )
        assert not push()
        image.SeriesInstanceUID, image.PixelData = series_uid, bytes(2 * 2**20)
        assert not push()
        assert len(list(rig.data_dir.glob("received/*"))) == 1
        reasons = {event["reason"] for event in rig.events("dicom.refused")}
        assert reasons == {"DICOM_INVALID", "UPLOAD_TOO_LARGE"}


def test_a_host_that_is_not_listed_is_turned_away(tmp_path):
    dicom = {"listen": "127.0.0.1:0", "allowed_ae_titles": ["PLANNING"]}
    with serving(tmp_path, dicom=dicom | {"allowed_hosts": ["127.0.0.2"]}) as rig:
        assert not dcmtk("echoscu", rig)
        eventually(lambda: rig.events("dicom.rejected"))


def test_a_peer_that_never_shakes_hands_holds_up_neither_senders_nor_the_shutdown(tmp_path):
    server, sender = (self_signed(tmp_path, name) for name in "ab")
    with (
        serving(
            tmp_path / "data",
            tls={"cert": server[0], "key": server[1], "client_ca": sender[0]},
            dicom={"listen": "127.0.0.1:0", "allowed_ae_titles": ["PLANNING"], "tls": True},
        ) as rig,
        socket.create_connection(split_address(rig.server.addresses["dicom"])),
    ):
        assert dcmtk("echoscu", rig, "+tls", sender[1], sender[0], "+cf", server[0])
        rig.server.process.terminate()
        assert rig.server.process.wait(60) == 0
        assert not rig.events("dicom.handshake_failed"), "all of that came before its timeout"


def test_certificates_are_checked_alike_in_every_python(tmp_path, monkeypatch):
    def as_in_3_13(*arguments, make=ssl.create_default_context, **keywords):
        context = make(*arguments, **keywords)
        context.verify_flags |= ssl.VERIFY_X509_STRICT
        return context

    monkeypatch.setattr(ssl, "create_default_context", as_in_3_13)
    cert, key = self_signed(tmp_path, "a")
    context = tls_context(Tls(cert=cert, key=key, client_ca=cert), ssl.Purpose.CLIENT_AUTH)
    assert context.verify_mode == ssl.CERT_REQUIRED
    assert not context.verify_flags & ssl.VERIFY_X509_STRICT


def associate(rig, proposals):
    sender = pynetdicom.AE("PLANNING")
    for class_uid, syntaxes in proposals:
        sender.add_requested_context(class_uid, syntaxes)
    return sender.associate(*split_address(rig.server.addresses["dicom"]), ae_title="FFM")


def test_every_class_that_is_read_is_stored(rig, image):
    assert "1.2.246.352.70.1.70" in SOP_CLASSES
    association = associate(rig, [(each, uid.ExplicitVRLittleEndian) for each in SOP_CLASSES])
    image.SeriesInstanceUID = "1.7"
    for index, class_uid in enumerate(SOP_CLASSES):
        image.SOPClassUID, image.SOPInstanceUID = class_uid, f"1.7.{index}"
        assert association.send_c_store(image).Status == 0, class_uid
    association.release()
    assert next(rig.client.list_received()).instance_count == len(SOP_CLASSES)
    rig.client.delete("1.7")


def test_a_lossless_syntax_is_preferred_and_one_that_cannot_be_read_is_refused(rig):
    assert all(get_decoder(syntax).is_available for syntax in SYNTAXES)
    lossy = [uid.JPEGExtended12Bit, uid.JPEGBaseline8Bit, uid.JPEGLSNearLossless, uid.JPEG2000]
    lossless = [uid.JPEGLossless, uid.JPEG2000Lossless, uid.RLELossless]
    unread = ["1.2.840.10008.1.2.4.94", uid.MPEG2MPML, uid.DeflatedExplicitVRLittleEndian]
    offers = [*([*lossy, each] for each in lossless), lossy[:1], unread]
    association = associate(rig, [(uid.CTImageStorage, offer) for offer in offers])
    taken = [context.transfer_syntax[0] for context in association.accepted_contexts]
    association.release()
    assert taken == [*lossless, lossy[0]]

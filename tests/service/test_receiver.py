"""Pushing a case as a planning system does, with DCMTK."""

import json
import subprocess

import pydicom
import pytest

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

    for uid in ("1.2", planning_uid, structures.SeriesInstanceUID):
        client.delete(uid)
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

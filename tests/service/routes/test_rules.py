"""A route's settings, what makes a set of objects, and which structure is the target."""

import copy
import re
import time
import tomllib

import pydicom
import pytest

from ffmservice.export import dicom
from ffmservice.export.pdf import pdf_object
from ffmservice.geometry.case import Patient
from ffmservice.intake.dicom.files import SOP_CLASSES
from ffmservice.service.files import describe
from ffmservice.service.receiver import SYNTAXES
from ffmservice.service.routes.route import load_route
from ffmservice.service.routes.sets import content_digest, object_sets
from ffmservice.service.routes.target import find_target
from ffmservice.service.settings import RouteSettings, ServerSettings
from ffmservice.service.store.inbox import INSTANCE_FILE, Instance
from ffmservice.service.store.retention import sweep
from ffmservice.service.store.store import Store
from ffmservice.v1 import route_service_pb2 as pb
from ffmservice.v1.case_service_pb2 import ReceivedSeries
from tests.service.rig import fails
from tests.service.routes.rig import dicom_errors, item, receiver, route, rt_plan
from tests.support import ROOT


def structure_set(structures):
    """From "NAME/ROLE" or "NAME/ROLE/SHAPE", between commas. The shape "-" has no contours."""
    drawn = item(PatientID="P", StudyInstanceUID="1", SOPInstanceUID="2")
    rows = [[*each.split("/"), "CLOSED_PLANAR"][:3] for each in structures.split(",")]
    drawn.StructureSetROISequence, drawn.ROIContourSequence = [], []
    drawn.RTROIObservationsSequence = []
    for number, (name, role, shape) in enumerate(rows, 1):
        contours = [] if shape == "-" else [item(ContourGeometricType=shape)]
        drawn.StructureSetROISequence.append(item(ROINumber=number, ROIName=name))
        drawn.ROIContourSequence.append(item(ReferencedROINumber=number, ContourSequence=contours))
        drawn.RTROIObservationsSequence.append(
            item(ReferencedROINumber=number, RTROIInterpretedType=role)
        )
    return drawn


@pytest.mark.parametrize(
    ("structures", "aims", "target"),
    [
        ("GTV-1/ORGAN,ptv-1/ORGAN,CTV-1/ORGAN,Lung-PTV/ORGAN", [], "ptv-1"),
        ("Zielvolumen/PTV,PTV ring/", [], "Zielvolumen"),
        ("1_PTV/,PTV ring/CONTROL,PTV old/PTV/-,PTV centre/PTV/POINT", [], "1_PTV"),
        ("Body/EXTERNAL,Bed/CTV,Nodule/GTV", [], "Bed"),
        ("PTV60/PTV,PTV50/PTV", [{"ReferencedROINumber": 2}], "PTV50"),
        ("PTV60/PTV,PTV50/PTV", [{"DoseReferenceDescription": "ptv60"}], "PTV60"),
        ("PTV/PTV,Iso/ISOCENTER/POINT", [{"ReferencedROINumber": 2}], "PTV"),
    ],
)
def test_the_one_target_is_found(structures, aims, target):
    drawn = structure_set(structures)
    assert find_target(drawn, [rt_plan(drawn, *aims)]) == target


def test_no_target_is_guessed():
    with fails("TARGET_AMBIGUOUS", "'PTV60', 'PTV50'"):
        find_target(structure_set("PTV60/PTV,PTV50/PTV,CTV/CTV"), [])
    with fails("TARGET_MISSING", "'Body', 'Lung-PTV'"):
        find_target(structure_set("Body/EXTERNAL,Lung-PTV/ORGAN"), [])


@pytest.mark.parametrize(
    ("send_to", "said"),
    [
        ({"address": "192.0.2.1:104"}, "needs tls"),
        ({"address": "pacs.example:104", "allow_plaintext": True}, "IP address"),
        ({"address": "pacs.example:104", "tls": True}, "needs tls.client_ca"),
        ({"address": "127.0.0.1:0"}, "port"),
        ({"address": "127.0.0.1:104", "ae_title": "A" * 17}, "ae_title: an AE title has 1 to 16"),
    ],
)
def test_a_destination_must_be_protected_as_the_receiver_is(tmp_path, send_to, said):
    routes = receiver(lung=route(tmp_path, 104, send_to={"ae_title": "A"} | send_to))
    with fails("SETTINGS_INVALID", said):
        ServerSettings.parse({"data_dir": tmp_path, "dicom": routes})


def test_two_routes_cannot_share_a_title(tmp_path):
    routes = receiver(one=route(tmp_path, 104), other=route(tmp_path, 105))
    with fails("SETTINGS_INVALID", "same called_ae_title"):
        ServerSettings.parse({"data_dir": tmp_path, "dicom": routes})


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ("", "SETTINGS_INVALID"),
        ('scanner = "xvi-head"\nroi = ""', "SETTINGS_INVALID"),
        ('scanner = "truebeam"', "UNKNOWN_SCANNER"),
        ('scanner = "xvi-head"\ndevice = "wege"', "UNKNOWN_DEVICE"),
    ],
)
def test_bad_options_are_found_before_any_patient_comes(tmp_path, options, reason):
    with fails(reason, "The route 'lung'"):
        load_route("lung", RouteSettings.parse(route(tmp_path, 104, options)))


@pytest.fixture
def store(tmp_path):
    opened = Store(tmp_path / "data")
    yield opened
    opened.close()


def pushed(store, *objects):
    """The sets after one push of (uid, series, modality, brings, lists)."""
    for uid, series_uid, modality, *refers in objects:
        with store.staging.folder() as staged:
            (staged / INSTANCE_FILE).write_text(uid)
            instance = Instance(uid, series_uid, describe(uid, staged / INSTANCE_FILE), *refers)
            series = ReceivedSeries(
                series_instance_uid=series_uid, modality=modality, patient_id="P"
            )
            store.inbox.add(series, instance, staged, "lung")
    sets = object_sets(store.inbox, store.inbox.arrivals("lung", "p"))
    store.inbox.settle("lung", "p", time.time())
    assert not store.inbox.pending_pushes()
    return [
        (" ".join(sorted(it.uid for it in each.members)), each.known_whole, bool(each.fault))
        for each in sets
    ]


def test_objects_are_sorted_into_sets_in_whatever_order_they_come(store):
    one, two = ("a1", "A", "CT"), ("a2", "A", "CT")
    drawn = "rs", "S", "RTSTRUCT", ("A",), ("a1", "a2")
    assert pushed(store, ("rp", "P", "RTPLAN", ("rs",))) == [("rp", False, True)]
    assert pushed(store, drawn) == [("rp rs", False, True)]
    assert pushed(store, two, ("scout", "B", "CT")) == [("a2 rp rs", False, True)]
    assert pushed(store, one) == [("a1 a2 rp rs", True, False)]
    assert pushed(store, ("rp2", "P", "RTPLAN", ("rs",))) == [("a1 a2 rp2 rs", True, False)]
    unlisted = "rs2", "S", "RTSTRUCT", ("A",)
    assert pushed(store, one, two, unlisted) == [("a1 a2 rs2", False, False)]
    assert pushed(store, ("c1", "C", "CT")) == [("c1", False, True)]
    assert not pushed(store, ("pdf", "D", "DOC"), ("rd", "E", "RTDOSE"), ("own", "F", "RTPLAN"))


def test_an_object_is_the_same_in_another_syntax_but_not_with_another_contour(thorax, tmp_path):
    original, path = pydicom.dcmread(thorax / "RS.dcm"), tmp_path / "again.dcm"
    again = copy.deepcopy(original)
    again.InstanceCreationTime = "010203"
    again.private_block(0x0009, "ARCHIVE", create=True).add_new(1, "LO", "seen")
    again.file_meta.TransferSyntaxUID = pydicom.uid.ImplicitVRLittleEndian
    again.save_as(path)
    assert content_digest(path) == content_digest(thorax / "RS.dcm")
    original.ROIContourSequence[0].ContourSequence[0].ContourData[0] = "1.5"
    original.save_as(path)
    assert content_digest(path) != content_digest(thorax / "RS.dcm")


def test_retention_keeps_a_reply_until_it_is_sent(store):
    for state in pb.ReplyState.values()[1:]:
        store.replies.put(f"reply-{state}", pb.Reply(state=state))
    settings = ServerSettings(data_dir=store.root, retention_days=1)
    sweep(store, settings, lambda _: False, time.time() + 2 * 86400)
    kept = [reply.state for reply in store.replies.where()]
    assert kept == [pb.REPLY_STATE_PREPARING, pb.REPLY_STATE_SENDING]


def test_a_pdf_of_any_length_is_filed_whole_in_the_patients_study(tmp_path):
    patient = Patient("P", "山田^太郎", study_uid="1.2", study_attributes={"StudyID": "7"})
    objects = [pdf_object(pdf, patient, "Plan") for pdf in (b"%PDF-", b"%PDF-", b"%PDF-1")]
    assert objects[0].SOPInstanceUID == objects[1].SOPInstanceUID != objects[2].SOPInstanceUID
    dicom.save(objects[0], tmp_path / "pdf.dcm")
    assert dicom_errors(tmp_path / "pdf.dcm") == []
    read = pydicom.dcmread(tmp_path / "pdf.dcm")
    assert read.EncapsulatedDocument[: read.EncapsulatedDocumentLength] == b"%PDF-"
    assert (read.PatientName, read.StudyInstanceUID, read.StudyID) == ("山田^太郎", "1.2", "7")


def test_the_manuals_route_loads(tmp_path):
    server, options = re.findall(r"```toml\n(.*?)```", manual("routes"), re.S)
    (tmp_path / "pelvis.toml").write_text(options)
    settings = ServerSettings.parse(tomllib.loads(server) | {"data_dir": "."}).anchored(tmp_path)
    loaded = load_route("pelvis", settings.dicom.routes["pelvis"])
    assert loaded.finds_target and loaded.options.search_protocol


def test_the_conformance_statement_has_every_class_and_the_syntaxes_in_their_order():
    stated = re.findall(r"\| (1\.2[\d.]+) \|", manual("dicom-conformance"))
    assert set(stated[: len(SOP_CLASSES)]) == set(SOP_CLASSES)
    assert stated[len(SOP_CLASSES) : -3] == SYNTAXES


def manual(page):
    return (ROOT / "docs" / f"{page}.md").read_text("utf-8")

"""The DICOM receiver: C-ECHO and C-STORE, from listed AE titles only.

Objects are kept as they were sent. Only their headers are read here; a worker reads the rest.
"""

import logging
import re
import socket
import socketserver
import ssl
import threading
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pydicom
import pynetdicom
from pydicom import uid as uids
from pydicom.dataset import Dataset
from pynetdicom import _config, evt
from pynetdicom.association import Association
from pynetdicom.service_class import StorageServiceClass
from pynetdicom.sop_class import uid_to_service_class
from pynetdicom.transport import ThreadedAssociationServer

from ffmservice.core.addresses import join_address, listen_failed, split_address
from ffmservice.core.errors import InputError
from ffmservice.intake.dicom.files import SOP_CLASSES
from ffmservice.intake.dicom.values import items
from ffmservice.service.dicom_tls import tls_context
from ffmservice.service.errors import explain
from ffmservice.service.files import describe
from ffmservice.service.logs import log
from ffmservice.service.settings import DicomSettings, Quotas, Tls
from ffmservice.service.store.folders import flush
from ffmservice.service.store.inbox import INSTANCE_FILE, Instance, patient_key
from ffmservice.service.store.store import Store
from ffmservice.v1.case_service_pb2 import ReceivedSeries

_VERIFICATION = "1.2.840.10008.1.1"
_SUCCESS = 0x0000
_OUT_OF_RESOURCES = 0xA700
_CANNOT_UNDERSTAND = 0xC000
_MAX_OBJECT_MB = 2048

_HANDSHAKE_S = 10.0
_SILENCE_S = 60.0

# What intake decodes. The first that a sender offers is taken, so lossy ones come last.
# A deflated object would have to be unpacked, to any size, before its header could be read.
SYNTAXES: list[str] = [
    uids.ImplicitVRLittleEndian,
    uids.ExplicitVRLittleEndian,
    uids.ExplicitVRBigEndian,
    uids.JPEGLosslessSV1,
    uids.JPEGLossless,
    uids.JPEGLSLossless,
    uids.JPEG2000Lossless,
    uids.HTJ2KLossless,
    uids.HTJ2KLosslessRPCL,
    uids.RLELossless,
    uids.JPEG2000,
    uids.HTJ2K,
    uids.JPEGLSNearLossless,
    uids.JPEGBaseline8Bit,
    uids.JPEGExtended12Bit,
]
_TAGS = [
    "SOPInstanceUID",
    "SeriesInstanceUID",
    "StudyInstanceUID",
    "PatientID",
    "Modality",
    "ReferencedStructureSetSequence",
    "ReferencedFrameOfReferenceSequence",
]


class _Server(ThreadedAssociationServer):
    """pynetdicom shakes hands in the loop that accepts, where one silent peer shuts out all."""

    daemon_threads = True

    def get_request(self) -> tuple[socket.socket, tuple[str, int]]:
        assert self.socket
        return self.socket.accept()

    def finish_request(self, request: Any, client_address: Any) -> None:
        if self.ssl_context:
            request.settimeout(_HANDSHAKE_S)
            try:
                request = self.ssl_context.wrap_socket(request, server_side=True)
            except OSError as error:
                cause = getattr(error, "verify_message", None) or getattr(error, "reason", None)
                cause = cause or type(error).__name__
                log("dicom.handshake_failed", logging.WARNING, peer=client_address[0], cause=cause)
                request.close()
                return
        request.settimeout(_SILENCE_S)
        super().finish_request(request, client_address)

    def shutdown(self) -> None:
        """pynetdicom's own is for the servers that its entity has started."""
        socketserver.BaseServer.shutdown(self)
        self.server_close()


class Receiver:
    def __init__(
        self, store: Store, settings: DicomSettings, quotas: Quotas, tls: Tls | None
    ) -> None:
        self._store, self._settings = store, settings
        self._most_bytes = min(quotas.upload_mb, _MAX_OBJECT_MB) * 2**20
        self._pending_bytes: dict[object, int] = {}
        self._routes = {it.called_ae_title.strip(): name for name, it in settings.routes.items()}
        self._sending: dict[Association, tuple[str, str]] = {}
        """By open association: the route and the patient of its latest object."""
        _config.LOG_HANDLER_LEVEL = "none"
        self._entity = entity = pynetdicom.AE(settings.ae_title)
        entity.require_called_aet = True
        entity.require_calling_aet = [title.strip() for title in settings.allowed_ae_titles]
        for class_uid in (_VERIFICATION, *_storage_classes()):
            entity.add_supported_context(class_uid, SYNTAXES)
        handlers: list[Any] = [
            (evt.EVT_REQUESTED, self._check_host),
            (evt.EVT_REQUESTED, self._answer_as_route),
            (evt.EVT_REJECTED, _log_rejection),
            (evt.EVT_DATA_RECV, self._count_bytes),
            (evt.EVT_CONN_CLOSE, self._forget),
            (evt.EVT_C_STORE, self._on_store),
        ]
        secure = tls_context(tls, ssl.Purpose.CLIENT_AUTH) if tls and settings.tls else None
        host, port = split_address(settings.listen)
        try:
            self._server = server = entity.make_server(
                (host, port), ssl_context=secure, evt_handlers=handlers, server_class=_Server
            )
        except OSError as error:
            raise listen_failed(settings.listen, error.strerror) from error
        threading.Thread(target=server.serve_forever, args=[0.1], daemon=True).start()
        self.address = join_address(host, server.server_address[1])

    def close(self) -> None:
        self._server.shutdown()
        self._entity.shutdown()

    def is_sending(self, route: str, patient: str) -> bool:
        """Whether a sender whose latest object was for this route and patient is connected."""
        latest = self._sending.copy().items()
        return any(each == (route, patient) and sender.is_alive() for sender, each in latest)

    def _forget(self, event: evt.Event) -> None:
        self._pending_bytes.pop(event.assoc, None)
        self._sending.pop(event.assoc, None)

    def _answer_as_route(self, event: evt.Event) -> None:
        request = event.assoc.requestor.primitive
        if request and request.called_ae_title.strip() in self._routes:
            event.assoc.acceptor.ae_title = request.called_ae_title.strip()

    def _check_host(self, event: evt.Event) -> None:
        hosts = self._settings.allowed_hosts
        if hosts and event.assoc.requestor.address not in hosts:
            _log_rejection(event)
            event.assoc.abort()

    def _count_bytes(self, event: evt.Event) -> None:
        """An object is held in memory until it is whole, so its size is limited as it comes."""
        pending = self._pending_bytes.get(event.assoc, 0) + len(event.data)
        self._pending_bytes[event.assoc] = pending
        if pending > self._most_bytes and event.assoc.dul.socket:
            log("dicom.refused", logging.WARNING, reason="UPLOAD_TOO_LARGE")
            event.assoc.dul.socket.close()

    def _on_store(self, event: evt.Event) -> Dataset:
        self._pending_bytes[event.assoc] = 0
        answer = Dataset()
        try:
            self._keep(event.encoded_dataset(), event.assoc)
            answer.Status = _SUCCESS
        except Exception as failure:
            error = explain(failure)
            is_ours = error.reason in ("DISK_FULL", "STORAGE_FAILED", "OUT_OF_MEMORY")
            answer.Status = _OUT_OF_RESOURCES if is_ours else _CANNOT_UNDERSTAND
            answer.ErrorComment = error.message[:64]
            log("dicom.refused", logging.WARNING, reason=error.reason)
        return answer

    def _keep(self, data: bytes, association: Association) -> None:
        store, sender = self._store, association.requestor.ae_title
        route = self._routes.get(association.acceptor.ae_title.strip(), "")
        store.need_space(len(data))
        with store.staging.folder() as staged:
            path = staged / INSTANCE_FILE
            path.write_bytes(data)
            series, instance = _identify(path)
            series.calling_ae_title = sender
            flush(staged)
            self._sending[association] = route, patient_key(series)
            store.inbox.add(series, instance, staged, route)
        log("dicom.received", logging.DEBUG, sender=sender, size_bytes=len(data))


def _identify(path: Path) -> tuple[ReceivedSeries, Instance]:
    header = pydicom.dcmread(path, stop_before_pixels=True, specific_tags=_TAGS)
    instance_uid, series_uid, study_uid = found = [str(header.get(tag) or "") for tag in _TAGS[:3]]
    for tag, uid in zip(_TAGS, found, strict=False):
        if not re.fullmatch(r"[!-~]{1,128}", uid):
            raise InputError("DICOM_INVALID", f"The object has no valid {tag}.")
    drawn_on = items(
        header,
        "ReferencedFrameOfReferenceSequence",
        "RTReferencedStudySequence",
        "RTReferencedSeriesSequence",
    )
    structure_sets = items(header, "ReferencedStructureSetSequence")
    images = [image for series in drawn_on for image in items(series, "ContourImageSequence")]
    brings = _values(drawn_on, "SeriesInstanceUID")
    brings += _values(structure_sets, "ReferencedSOPInstanceUID")
    series = ReceivedSeries(
        series_instance_uid=series_uid,
        study_instance_uid=study_uid,
        patient_id=str(header.get("PatientID") or "")[:128],
        modality=str(header.get("Modality") or "")[:16],
    )
    lists = _values(images, "ReferencedSOPInstanceUID")
    return series, Instance(instance_uid, series_uid, describe(path.name, path), brings, lists)


def _values(datasets: Sequence[Dataset], keyword: str) -> tuple[str, ...]:
    return tuple(str(item.get(keyword)) for item in datasets if item.get(keyword))


def _log_rejection(event: evt.Event) -> None:
    sender = event.assoc.requestor
    log("dicom.rejected", logging.WARNING, sender=sender.ae_title, peer=sender.address)


def _storage_classes() -> list[str]:
    """The standard's, and the private ones that intake reads."""
    for index, class_uid in enumerate(SOP_CLASSES):
        if uid_to_service_class(class_uid) is not StorageServiceClass:
            pynetdicom.register_uid(class_uid, f"FfmStorage{index}", StorageServiceClass)
    standard = (str(it.abstract_syntax) for it in pynetdicom.AllStoragePresentationContexts)
    return list(dict.fromkeys([*standard, *SOP_CLASSES]))

"""Sending a reply's objects to an archive, with C-STORE."""

import contextlib
import socket
import ssl
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

import pydicom
import pynetdicom
from pydicom.uid import ExplicitVRLittleEndian, ImplicitVRLittleEndian
from pynetdicom import evt
from pynetdicom.association import Association
from pynetdicom.status import code_to_category

from ffmservice.core.addresses import split_address
from ffmservice.core.errors import FfmError
from ffmservice.service.dicom_tls import tls_context
from ffmservice.service.settings import Destination, Tls

_CONNECT_S = 10.0
_ANSWER_S = 60.0
_DUPLICATE = 0x0111
"""The archive has it already, as after a kill that came before its answer was recorded."""


class Archive:
    def __init__(self, destination: Destination, calling_ae_title: str, tls: Tls | None) -> None:
        self._destination, self._calling_ae_title = destination, calling_ae_title
        self.name = f"{destination.ae_title} at {destination.address}"
        self._tls = None
        if destination.tls:
            assert tls
            written_host = destination.address.rpartition(":")[0].strip("[]")
            self._tls = tls_context(tls, ssl.Purpose.SERVER_AUTH), written_host
        self._connection: socket.socket | None = None

    @contextlib.contextmanager
    def sending(self, class_uids: Iterable[str]) -> Iterator[Callable[[Path], None]]:
        """A function that returns once the archive has stored a file of one of these classes.

        Raises:
            FfmError: ARCHIVE_UNREACHABLE or ARCHIVE_REFUSED, as the function does.
        """
        entity = pynetdicom.AE(self._calling_ae_title)
        entity.connection_timeout = _CONNECT_S
        entity.acse_timeout = entity.dimse_timeout = entity.network_timeout = _ANSWER_S
        for uid in dict.fromkeys(class_uids):
            entity.add_requested_context(uid, [ExplicitVRLittleEndian, ImplicitVRLittleEndian])
        try:
            association = entity.associate(
                *split_address(self._destination.address),
                ae_title=self._destination.ae_title,
                tls_args=self._tls,
                evt_handlers=[(evt.EVT_CONN_OPEN, self._on_connect)],
            )
        except OSError as error:  # the host's name is unknown
            raise self._unreachable() from error
        if association.is_rejected:
            raise self._refused(
                f"the association. Register the AE title {self._calling_ae_title} there, and "
                "check send_to.ae_title"
            )
        if not association.is_established:
            if association.rejected_contexts:
                raise self._refused("every class of object. Allow PDF, RT Dose and RT Plan there")
            raise self._unreachable()
        try:
            yield lambda path: self._store(association, path)
        finally:
            association.release()

    def close(self) -> None:
        """From any thread. What was under way is sent again by the next server."""
        if self._connection:
            with contextlib.suppress(OSError):
                self._connection.shutdown(socket.SHUT_RDWR)

    def _on_connect(self, event: evt.Event) -> None:
        """Without a timeout, an archive that stops reading would hold the route for ever."""
        if (wrapper := event.assoc.dul.socket) and wrapper.socket:
            self._connection = wrapper.socket
            self._connection.settimeout(_ANSWER_S)

    def _store(self, association: Association, path: Path) -> None:
        dataset = pydicom.dcmread(path)
        kind = dataset.SOPClassUID
        if kind not in {context.abstract_syntax for context in association.accepted_contexts}:
            raise self._refused(f"the class {kind.name}. Allow it there")
        try:
            status = association.send_c_store(dataset).get("Status")
        except RuntimeError as error:  # the association has ended
            raise self._unreachable() from error
        if status is None:
            raise self._unreachable()
        if status != _DUPLICATE and code_to_category(status) not in ("Success", "Warning"):
            raise self._refused(f"{kind.name} with the status 0x{status:04X}. See its log")

    def _unreachable(self) -> FfmError:
        check = "that it runs, and both certificates" if self._tls else "that it runs"
        return FfmError("ARCHIVE_UNREACHABLE", f"{self.name} does not answer. Check {check}.")

    def _refused(self, what: str) -> FfmError:
        return FfmError("ARCHIVE_REFUSED", f"{self.name} has refused {what}.")

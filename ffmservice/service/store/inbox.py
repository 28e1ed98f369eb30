"""DICOM objects that were pushed to the server, until a console or a route makes a case of them."""

import time
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from ffmservice.core.errors import InputError
from ffmservice.service.store.database import Database
from ffmservice.service.store.folders import Folders, new_id
from ffmservice.service.store.records import Records
from ffmservice.v1.case_service_pb2 import File, ReceivedSeries

INSTANCE_FILE = "instance.dcm"

# The modalities that spread one volume or one scan over many objects.
_IN_PIECES = ("CT", "RTIMAGE")
_INSTANCE = "it.uid, it.series_uid, folder, size_bytes, sha256, brings, lists"


@dataclass(frozen=True)
class Instance:
    uid: str
    series_uid: str
    file: File
    brings: tuple[str, ...] = ()
    """The series and objects without which it is of no use."""
    lists: tuple[str, ...] = ()
    """The images that a structure set was drawn on."""
    path: Path = Path()
    """Where its file is."""


@dataclass(frozen=True)
class Arrival:
    """An object that was pushed to a route."""

    instance: Instance
    modality: str
    study_uid: str
    time: float
    pending: bool
    """Whether the route has yet to deal with it."""


def patient_key(series: ReceivedSeries) -> str:
    """What keeps one patient's push apart from another's."""
    return series.patient_id.strip().casefold() or series.study_instance_uid


class Inbox:
    def __init__(self, database: Database, root: Path) -> None:
        self._database = database
        self.series = Records(
            database, "received_series", ReceivedSeries, study_uid=lambda it: it.study_instance_uid
        )
        kept = [folder for (folder,) in database.rows("SELECT folder FROM received_instances")]
        self._folders = Folders(database, root, kept)

    def add(
        self, series: ReceivedSeries, instance: Instance, staged: Path, route: str = ""
    ) -> None:
        """An object that is sent again replaces the first copy, but not in cases made of that."""
        folder, series_uid = new_id("instance"), instance.series_uid
        with self._database.transaction():
            query = "SELECT folder, series_uid FROM received_instances WHERE uid = ?"
            earlier = self._database.rows(query, instance.uid)
            series.last_receive_time.GetCurrentTime()
            self.series.put(series_uid, series)
            self._folders.adopt(folder, staged)
            self._database.change(
                "INSERT OR REPLACE INTO received_instances VALUES (?, ?, ?, ?, ?, ?, ?)",
                *(instance.uid, series_uid, folder, instance.file.size_bytes, instance.file.sha256),
                *(" ".join(instance.brings), " ".join(instance.lists)),
            )
            if route:
                self._database.change(
                    "INSERT OR REPLACE INTO arrivals VALUES (?, ?, ?, ?, ?, 1)",
                    *(route, instance.uid, series_uid, patient_key(series), time.time()),
                )
            self._recount(series_uid)
            for earlier_folder, earlier_series_uid in earlier:
                self._folders.discard(earlier_folder)
                self._recount(earlier_series_uid)

    def gather(self, uids: Iterable[str], instance_count: int) -> list[Instance]:
        """The objects that `uids` name or need, if they are known to be all of them."""
        found: dict[str, Instance] = {}
        pending = list(dict.fromkeys(uids))
        seen, asked = set(pending), set(pending)
        while pending:
            matches = self.find(uid := pending.pop())
            if not matches and uid in asked:
                raise _not_received("study, series or object", uid)
            found |= {instance.uid: instance for instance in matches}
            brought = {other for instance in matches for other in instance.brings} - seen
            seen |= brought
            pending += brought
        self._check_complete(list(found.values()), instance_count)
        return list(found.values())

    def find(self, uid: str) -> list[Instance]:
        """The object, the series or the study with this UID."""
        rows = self._database.rows(
            f"""SELECT {_INSTANCE} FROM received_instances AS it WHERE uid = ? OR series_uid IN
                (SELECT id FROM received_series WHERE id = ? OR study_uid = ?)""",
            *[uid] * 3,
        )
        return [self._instance(*row) for row in rows]

    def pending_pushes(self) -> list[tuple[str, str, float]]:
        """Each route and patient with pending arrivals, and the time of the last, oldest first."""
        return self._database.rows(
            """SELECT route, patient, max(time) FROM arrivals WHERE pending
            GROUP BY route, patient ORDER BY 3"""
        )

    def arrivals(self, route: str, patient: str) -> list[Arrival]:
        """All that a route has had for one patient, oldest first."""
        rows = self._database.rows(
            f"""SELECT time, pending, {_INSTANCE}
            FROM arrivals JOIN received_instances AS it USING (uid)
            WHERE route = ? AND patient = ? ORDER BY time""",
            route,
            patient,
        )
        found = [(self._instance(*row), when, bool(pending)) for when, pending, *row in rows]
        series = {
            uid: each
            for uid in {instance.series_uid for instance, _, _ in found}
            for each in self.series.where(id=uid)
        }
        return [
            Arrival(instance, its.modality, its.study_instance_uid, when, pending)
            for instance, when, pending in found
            if (its := series.get(instance.series_uid))
        ]

    def settle(self, route: str, patient: str, until: float) -> None:
        """Note that a route has dealt with what arrived for a patient up to this time."""
        self._database.change(
            "UPDATE arrivals SET pending = 0 WHERE route = ? AND patient = ? AND time <= ?",
            *(route, patient, until),
        )

    def remove(self, series_uid: str) -> None:
        with self._database.transaction():
            if not self.series.ids(id=series_uid):
                raise _not_received("series", series_uid)
            query = "SELECT folder FROM received_instances WHERE series_uid = ?"
            for (folder,) in self._database.rows(query, series_uid):
                self._folders.discard(folder)
            self.series.delete(series_uid)

    def remove_older_than(self, cutoff: float) -> None:
        for uid in self.series.ids(before=cutoff):
            with self._database.transaction():
                for series in self.series.where(id=uid):
                    if series.last_receive_time.ToMilliseconds() < cutoff * 1000:
                        self.remove(uid)

    def _instance(
        self,
        uid: str,
        series_uid: str,
        folder: str,
        size: int,
        sha256: str,
        brings: str,
        lists: str,
    ) -> Instance:
        file = File(name=f"{folder}.dcm", size_bytes=size, sha256=sha256)
        path = self._folders.path(folder) / INSTANCE_FILE
        return Instance(uid, series_uid, file, tuple(brings.split()), tuple(lists.split()), path)

    def _recount(self, series_uid: str) -> None:
        series = self.series.get(series_uid)
        query = "SELECT count(*) FROM received_instances WHERE series_uid = ?"
        series.instance_count = self._database.rows(query, series_uid)[0][0]
        if series.instance_count:
            self.series.put(series_uid, series)
        else:
            self.series.delete(series_uid)

    def _check_complete(self, instances: list[Instance], instance_count: int) -> None:
        """DICOM has no end-of-series mark, and a closed connection or a pause proves nothing."""
        listed = {uid for instance in instances for uid in instance.lists}
        missing = listed - {instance.uid for instance in instances}
        unlisted = {it.series_uid for it in instances}
        unlisted -= {it.series_uid for it in instances if it.uid in listed}
        open_ended = sorted(uid for uid in unlisted if self.series.get(uid).modality in _IN_PIECES)
        if instance_count and instance_count != len(instances):
            fault = (
                f"{len(instances)} objects have been received, not {instance_count}. Send the rest"
            )
        elif not instance_count and missing:
            fault = (
                f"{len(missing)} of the {len(listed)} images that the structure set lists have not "
                "been received. Send them or, if its list is wrong, give instance_count"
            )
        elif not instance_count and open_ended:
            fault = (
                f"{len(instances)} objects have been received, and no structure set tells whether "
                f"the series {open_ended[0]} is whole. Give instance_count"
            )
        else:
            return
        raise InputError("CASE_INCOMPLETE", f"{fault}.", received=len(instances))


def _not_received(kind: str, uid: str) -> InputError:
    return InputError("UID_NOT_RECEIVED", f"No {kind} with the UID {uid[:80]!r} has been received.")

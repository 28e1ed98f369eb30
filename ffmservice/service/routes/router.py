"""Deciding when a push is over, and opening one reply for each set of objects in it."""

import hashlib
import time
from collections.abc import Callable, Mapping
from dataclasses import asdict
from pathlib import Path

import pydicom

from ffmservice.core.errors import FfmError, InfeasibleError, InputError
from ffmservice.geometry.case import Patient
from ffmservice.intake.dicom.files import patient_of, reading
from ffmservice.service import errors, uploads
from ffmservice.service.dispatch import Dispatcher
from ffmservice.service.files import set_digest
from ffmservice.service.logs import log_failure
from ffmservice.service.options import to_message
from ffmservice.service.routes.route import Route, actor_of
from ffmservice.service.routes.sets import ObjectSet, content_digest, object_sets
from ffmservice.service.routes.target import find_target
from ffmservice.service.store.folders import flush, new_id
from ffmservice.service.store.inbox import Instance
from ffmservice.service.store.store import Store
from ffmservice.v1.plan_service_pb2 import CreatePlanRequest
from ffmservice.v1.route_service_pb2 import REPLY_STATE_PREPARING, Reply

_RETRY_S = 10.0


class Router:
    """All that it must remember is in the store, so a restart only starts the waiting over."""

    def __init__(
        self,
        store: Store,
        dispatcher: Dispatcher,
        routes: Mapping[str, Route],
        is_sending: Callable[[str, str], bool],
    ) -> None:
        """`is_sending` tells whether a sender is still connected, by route and patient."""
        self._store, self._dispatcher = store, dispatcher
        self._routes, self._is_sending = routes, is_sending
        self._started = time.time()
        self._next_look: dict[tuple[str, str, float], float] = {}

    def look(self) -> None:
        """Deal with each push whose sender has gone quiet."""
        pushes = self._store.inbox.pending_pushes()
        self._next_look = {push: self._next_look.get(push, 0.0) for push in pushes}
        for push in pushes:
            name, patient, last_time = push
            if name not in self._routes or self._is_sending(name, patient):
                continue
            route, since, now = self._routes[name], max(last_time, self._started), time.time()
            if now < max(since + route.settings.quiet_s, self._next_look[push]):
                continue
            deadline = since + route.settings.incomplete_s
            try:
                self._answer(route, push, overdue=now >= deadline)
                self._next_look[push] = deadline
            except Exception as error:  # such as a full disk or queue
                log_failure("route.delayed", error, route=name, reason=errors.explain(error).reason)
                self._next_look[push] = now + _RETRY_S

    def _answer(self, route: Route, push: tuple[str, str, float], overdue: bool) -> None:
        inbox, (name, patient, last_time) = self._store.inbox, push
        arrivals = inbox.arrivals(name, patient)
        if any(each.pending and each.time > last_time for each in arrivals):
            return
        sets = object_sets(inbox, arrivals)
        due = [objects for objects in sets if objects.known_whole or overdue]
        for objects in due:
            self._open_reply(route, objects)
        if len(due) == len(sets):
            inbox.settle(name, patient, last_time)

    def _open_reply(self, route: Route, objects: ObjectSet) -> None:
        store, actor = self._store, actor_of(route.name)
        store.need_space()
        files = [member.file for member in objects.members]
        with store.staging.folder() as staged:
            # An object that has been replaced meanwhile fails here, and the push is seen again.
            received = uploads.stage_received(objects.members, staged)
            folder = received.folder
            contents = set_digest(content_digest(folder / file.name) for file in files)
            digest = hashlib.sha256(f"{route.options.digest()} {contents}".encode()).hexdigest()
            if any(map(_is_final, store.replies.where(route=route.name, set_digest=digest))):
                return
            reply = Reply(
                id=new_id("reply"), route=route.name, state=REPLY_STATE_PREPARING, set_digest=digest
            )
            reply.create_time.GetCurrentTime()
            reply.patient.update(asdict(self._patient(objects.members[0], folder)))
            request = None
            try:
                received.check()
                request = _request(route, objects, folder)
            except FfmError as error:
                reply.refusal.CopyFrom(errors.to_message(error))
            flush(staged)
            with store.database.transaction():
                if request:
                    reply.case_id = store.add_case(actor, "case.imported", staged, files).id
                    request.inputs.case_ids.append(reply.case_id)
                    reply.operation_id = self._dispatcher.start(actor, request).id
                store.replies.put(reply.id, reply)
                details = {"case_id": reply.case_id, "operation_id": reply.operation_id}
                store.audit(actor, "reply.opened", reply.id, details if request else None)

    def _patient(self, instance: Instance, folder: Path) -> Patient:
        try:
            return patient_of(pydicom.dcmread(folder / instance.file.name, stop_before_pixels=True))
        except Exception:  # a notice must still find the patient's record
            series = self._store.inbox.series.get(instance.series_uid)
            return Patient(id=series.patient_id, study_uid=series.study_instance_uid)


def _request(route: Route, objects: ObjectSet, folder: Path) -> CreatePlanRequest:
    if objects.fault:
        raise objects.fault
    options = route.options
    if route.finds_target:
        assert objects.structure_set
        with reading("The structure set or its RT plan"):
            drawn, *plans = (
                pydicom.dcmread(folder / each.file.name)
                for each in (objects.structure_set, *objects.plans)
            )
            options = options.changed(roi=find_target(drawn, plans))
    return CreatePlanRequest(options=to_message(options))


def _is_final(reply: Reply) -> bool:
    """A failure of the server's own, or a cancel, deserves another try at the next push."""
    if not reply.HasField("refusal"):
        return True
    return isinstance(errors.from_message(reply.refusal), InputError | InfeasibleError)

"""Sorting what a route has received for one patient into sets of objects to plan."""

import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import pydicom
from pydicom.dataset import Dataset
from pydicom.tag import Tag

from ffmservice.core.errors import InputError
from ffmservice.service.store.inbox import Arrival, Inbox, Instance

_STAMPS = frozenset(
    map(Tag, ("InstanceCreationDate", "InstanceCreationTime", "DataSetTrailingPadding"))
)
"""What an export may write anew each time, with the file's trailing padding."""


@dataclass(frozen=True)
class ObjectSet:
    """A structure set with its plans and images, or as much of that as has come."""

    structure_set: Instance | None
    plans: Sequence[Instance]
    images: Sequence[Instance]
    fault: InputError | None = None
    """What is missing."""
    known_whole: bool = False
    """Whether the structure set lists its images, and all of those are there."""

    @property
    def members(self) -> list[Instance]:
        return [*filter(None, [self.structure_set]), *self.plans, *self.images]


def object_sets(inbox: Inbox, arrivals: Sequence[Arrival]) -> list[ObjectSet]:
    """The sets that the pending `arrivals` belong to.

    Only CT images, structure sets and the plans that refer to one count. No reply holds any of
    these, so a reply that comes back starts nothing, whatever an archive has changed in it.
    """
    new = [each for each in arrivals if each.pending]
    uids = [it.uid for it in _of("RTSTRUCT", new)]
    uids += [uid for plan in _of("RTPLAN", new) for uid in plan.brings]
    if not uids:  # images that come late, or again
        touched = {uid for it in new for uid in (it.instance.uid, it.instance.series_uid)}
        uids = [it.uid for it in _of("RTSTRUCT", arrivals) if touched & {*it.brings, *it.lists}]
    if uids:
        return [_drawn_in(inbox, uid, arrivals) for uid in dict.fromkeys(uids)]
    series = {image.series_uid for image in _of("CT", new)}
    images = [image for image in _of("CT", arrivals) if image.series_uid in series]
    fault = f"{len(images)} CT images arrived without a structure set. Send that too."
    return [ObjectSet(None, [], images, _incomplete(fault))] if images else []


def content_digest(path: Path) -> str:
    """SHA-256 of an object's public attributes. It is the same in explicit and implicit VR."""
    digest = hashlib.sha256()
    try:
        for part in _contents(pydicom.dcmread(path)):
            digest.update(part)
    except Exception:  # planning will tell what is wrong with it
        digest.update(path.read_bytes())
    return digest.hexdigest()


def _contents(dataset: Dataset) -> Iterator[bytes]:
    for tag in sorted(dataset.keys()):
        if tag.is_private or not tag.element or tag in _STAMPS:
            continue
        if pydicom.datadict.dictionary_has_tag(tag) and pydicom.datadict.dictionary_VR(tag) == "SQ":
            yield b"%d[" % tag
            for item in dataset[tag].value:
                yield from _contents(item)
                yield b","
        else:
            value = dataset.get_item(tag, keep_deferred=True).value or b""
            data = value if isinstance(value, bytes) else str(value).encode()
            yield b"%d:%d:" % (tag, len(data))
            yield data


def _drawn_in(inbox: Inbox, uid: str, arrivals: Sequence[Arrival]) -> ObjectSet:
    its = [it for it in arrivals if it.modality == "RTPLAN" and uid in it.instance.brings]
    plans = [it.instance for it in [it for it in its if it.pending] or its[-1:]]
    drawn = next((it for it in inbox.find(uid) if it.uid == uid), None)
    if drawn is None:
        fault = "An RT plan arrived without its structure set. Send that, and its CT images."
        return ObjectSet(None, plans, [], _incomplete(fault))
    images = {it.uid: it for series_uid in drawn.brings for it in inbox.find(series_uid)}
    for listed in set(drawn.lists) - set(images):
        images |= {it.uid: it for it in inbox.find(listed)}
    if not (drawn.brings or drawn.lists):  # it names only a frame of reference
        studies = {it.study_uid for it in arrivals if it.instance.uid == uid}
        images = {it.uid: it for it in _of("CT", [a for a in arrivals if a.study_uid in studies])}
    images.pop(uid, None)
    if not images:
        fault = "A structure set arrived without the CT images that it was drawn on. Send them."
    elif missing := len(set(drawn.lists) - set(images)):
        fault = (
            f"{missing} of the {len(set(drawn.lists))} images that the structure set lists have "
            "not arrived. Send the whole series."
        )
    else:
        return ObjectSet(drawn, plans, list(images.values()), known_whole=bool(drawn.lists))
    return ObjectSet(drawn, plans, list(images.values()), _incomplete(fault))


def _of(modality: str, arrivals: Sequence[Arrival]) -> list[Instance]:
    return [each.instance for each in arrivals if each.modality == modality]


def _incomplete(fault: str) -> InputError:
    return InputError("CASE_INCOMPLETE", fault)

"""How other frames of reference map onto the pilot's."""

import itertools
from dataclasses import dataclass

import numpy as np

from ffmservice.core.arrays import Array
from ffmservice.core.errors import InputError
from ffmservice.intake.catalog import Catalog
from ffmservice.intake.dicom.registration import Registration
from ffmservice.intake.listing import ambiguous, named

_AGREEMENT_MM = 0.1
_TEST_POINTS = np.array([(*corner, 1) for corner in itertools.product((-200, 200), repeat=3)]).T


@dataclass(frozen=True, eq=False)
class _Link:
    transform: Array
    registrations: tuple[Registration, ...] = ()


class Links:
    """The rigid transforms into one frame of reference, and the registrations that were used."""

    def __init__(self, catalog: Catalog, frame_uid: str, registration: str | None = None) -> None:
        self.frame_uid = frame_uid
        self._all = catalog.registrations
        allowed = self._all
        if registration is not None:
            allowed = [named(registration, self._all, "registration", "--registration")]
            if allowed[0].deformable:
                raise deformable_refused(allowed[0])
        self._rigid = [item for item in allowed if not item.deformable]
        self._links = {frame_uid: _Link(np.eye(4))}
        self._assumed: set[str] = set()
        # Each frame's distance from the pilot's, in registrations.
        self._hops = {frame_uid: 0}
        for hop in itertools.count(1):
            near = [item for item in self._rigid if self._hops.keys() & item.to_own_frame.keys()]
            new = {uid for item in near for uid in item.to_own_frame} - self._hops.keys()
            if not new:
                break
            self._hops |= dict.fromkeys(new, hop)

    @property
    def used(self) -> list[Registration]:
        steps = {step for link in self._links.values() for step in link.registrations}
        return [item for item in self._all if item in steps]

    def reaches(self, frame_uid: str) -> bool:
        return frame_uid in self._hops

    def assume(self, frame_uids: set[str]) -> None:
        """Treat just these frames as linked, if nothing links them, until `place` says how."""
        for frame_uid in self._assumed:
            del self._hops[frame_uid], self._links[frame_uid]
        self._assumed = frame_uids - self._hops.keys()
        self._hops |= dict.fromkeys(self._assumed, 1)
        self._links |= dict.fromkeys(self._assumed, _Link(np.eye(4)))

    def is_assumed(self, frame_uid: str) -> bool:
        return frame_uid in self._assumed

    def place(self, frame_uid: str, transform: Array) -> None:
        """Replace a frame's transform with one that was found from the images."""
        self._links[frame_uid] = _Link(transform, self._link(frame_uid).registrations)

    def transform(self, frame_uid: str, title: str) -> Array:
        """The 4 × 4 matrix from the frame of the object called `title` into the pilot's."""
        if not self.reaches(frame_uid):
            raise self.unlinked(frame_uid, title)
        return self._link(frame_uid).transform

    def unlinked(self, frame_uid: str, title: str) -> InputError:
        """The error for an object whose frame nothing ties to the pilot's."""
        for item in self._all:
            if item.deformable and {frame_uid, self.frame_uid} & item.to_own_frame.keys():
                return deformable_refused(item)
        return InputError(
            "FRAME_OF_REFERENCE_MISMATCH",
            f"{title} is in another frame of reference ({frame_uid or 'none stated'}) than the "
            f"pilot ({self.frame_uid or 'none stated'}), and no registration links the two. Add "
            "the rigid registration (REG) between them, or give the CT that it belongs to. With "
            "both CTs, --pilot-set align=always finds the shift from the images.",
        )

    def _link(self, frame_uid: str) -> _Link:
        if frame_uid not in self._links:
            routes = [
                (item, nearer_uid)
                for item in self._rigid
                if frame_uid in item.to_own_frame
                for nearer_uid in item.to_own_frame
                if self._hops[nearer_uid] < self._hops[frame_uid]
            ]
            links = [
                _Link(
                    self._link(nearer_uid).transform @ item.transform(frame_uid, nearer_uid),
                    (item, *self._link(nearer_uid).registrations),
                )
                for item, nearer_uid in routes
            ]
            apart_mm = max(
                np.abs((link.transform - links[0].transform) @ _TEST_POINTS).max() for link in links
            )
            if apart_mm > _AGREEMENT_MM:
                cause = f"Several registrations lead to the pilot, up to {apart_mm:.1f} mm apart"
                rivals = list(dict.fromkeys(item for item, _ in routes))
                raise ambiguous(cause, rivals, self._all, "registration", "--registration")
            self._links[frame_uid] = links[0]
        return self._links[frame_uid]


def deformable_refused(registration: Registration) -> InputError:
    return InputError(
        "DEFORMABLE_REGISTRATION",
        f"{registration.file.name} is a Deformable Spatial Registration, and a deformable "
        "registration cannot be applied. Replace it with a rigid one, or export the structures "
        "after your planning system has deformed them onto the pilot.",
    )

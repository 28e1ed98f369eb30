"""What a worker can be asked to do. Jobs are plain values, so the server needs no numerics."""

import dataclasses
import hashlib
import json
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from ffmservice.geometry.departure import Departure
from ffmservice.service.stored_files import StoredFiles

if TYPE_CHECKING:
    from ffmservice.geometry.case import Patient
    from ffmservice.geometry.couch import CouchPose
    from ffmservice.intake.selection import Selection
    from ffmservice.planning.options import PlanOptions

REPORT_FILE = "report.html"
FLUENCE_FILE = "fluence.npz"

_Value = TypeVar("_Value")


@dataclass(frozen=True)
class Sources:
    """The arguments of `read_case`."""

    inputs: tuple[Path, ...]
    selection: "Selection"
    sensitivity: Path | None = None
    masks: tuple[tuple[str, Path], ...] = ()
    stored: tuple[StoredFiles, ...] = ()
    """The cases that hold these files, if they come from a server's store."""


@dataclass(frozen=True)
class Job:
    @property
    def needs_plan_id(self) -> str:
        """The stored plan that the job starts from, if any."""
        return ""

    @property
    def warm_key(self) -> str:
        """What a worker may hold in memory that makes the job quicker."""
        return self.needs_plan_id


@dataclass(frozen=True)
class InspectJob(Job):
    """Gives a JSON dict."""

    sources: Sources


@dataclass(frozen=True)
class PlanJob(Job):
    """Writes the plan's files, and gives `Planned`."""

    plan_id: str
    """The worker keeps the plan in memory under this name, unless it is empty."""
    sources: Sources
    options: "PlanOptions"
    with_report: bool = False
    schedule_first: bool = False
    reuse_key: str = ""
    """Jobs with the same key can share a transport. Without one, nothing is kept or reused."""

    @property
    def warm_key(self) -> str:
        return self.reuse_key


@dataclass(frozen=True)
class StoredPlanJob(Job):
    stored_id: str
    folder: Path
    stored: StoredFiles | None = dataclasses.field(default=None, kw_only=True)
    """What `folder` must hold. It is None only for a copy of files that have been checked."""

    @property
    def needs_plan_id(self) -> str:
        return self.stored_id


@dataclass(frozen=True)
class ReplanJob(StoredPlanJob):
    """Like `PlanJob`."""

    couch: "CouchPose"
    pilot: Sources | None
    approved: StoredPlanJob | None = None
    """The plan whose approval the replan may inherit: the stored one, or one before it."""


@dataclass(frozen=True)
class ReportJob(StoredPlanJob):
    """Writes the report."""


@dataclass(frozen=True)
class ReplyJob(StoredPlanJob):
    """Writes the DICOM objects that a route sends back, and gives a serialised Reply of them."""


@dataclass(frozen=True)
class NoticeJob(Job):
    """Like `ReplyJob`, for a case that has no plan."""

    patient: "Patient"
    headline: str
    lines: tuple[str, ...]


@dataclass(frozen=True)
class ScoreJob(StoredPlanJob):
    """Gives the dose that a serialised delivery record tells of."""

    record: bytes
    with_fluence: bool = False
    """Whether it also writes the fluence. Without, it works on a full disk."""


@dataclass(frozen=True)
class Scheduled:
    """Two serialised messages, and what decides whether a replan inherits an approval."""

    plan: bytes
    """The fields of a Plan that follow from its schedule."""
    schedule: bytes
    departures: dict[str, Departure] = dataclasses.field(default_factory=dict)
    """Of a replan from the approved plan, by that plan's id."""


@dataclass(frozen=True)
class Planned:
    scheduled: Scheduled
    contents: bytes
    """A serialised Plan with only its summary, results and files."""


Early = Callable[[Scheduled], None]
"""Takes a schedule, while the job goes on to its summary and files."""


def reuse_key(sources: Sources, options: "PlanOptions") -> str:
    """For stored cases. It follows their files' names and digests, as in a second upload."""
    from ffmservice.planning.origin import options_digest

    def within_its_case(path: Path) -> Path:
        homes = (case.folder for case in sources.stored)
        return next(
            Path(str(index), path.relative_to(home))
            for index, home in enumerate(homes)
            if path.is_relative_to(home)
        )

    named = with_paths(sources, within_its_case)
    parts = [
        [(case.digests, case.whole_digest) for case in sources.stored],
        (named.inputs, named.sensitivity, named.masks, named.selection.model_dump(mode="json")),
        options_digest(options),
    ]
    return hashlib.sha256(json.dumps(parts, sort_keys=True, default=str).encode()).hexdigest()


def with_paths(value: _Value, change: Callable[[Path], Path]) -> _Value:
    """A copy of a job in which each path is replaced by `change(path)`.

    It no longer refers to the store, so check `stored_files_of(job)` when copying the files.
    """
    changed: Any = value
    if isinstance(value, Path):
        changed = change(value)
    elif isinstance(value, tuple):
        changed = tuple(with_paths(member, change) for member in value)
    elif isinstance(value, Job | Sources):
        members = {name: member for name, member in vars(value).items() if name != "stored"}
        changed = type(value)(**{name: with_paths(it, change) for name, it in members.items()})
    return changed


def paths_of(job: Job) -> list[Path]:
    found: list[Path] = []

    def note(path: Path) -> Path:
        found.append(path)
        return path

    with_paths(job, note)
    return list(dict.fromkeys(found))


def stored_files_of(job: Job) -> list[StoredFiles]:
    """The plans and the cases that a job reads."""
    plans = [it for it in vars(job).values() if isinstance(it, StoredFiles)]
    plans += [it.stored for it in vars(job).values() if isinstance(it, StoredPlanJob) and it.stored]
    sources = [it for it in vars(job).values() if isinstance(it, Sources)]
    return plans + [case for it in sources for case in it.stored]

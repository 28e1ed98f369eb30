"""What a worker can be asked to do. Jobs are plain values, so the server needs no numerics."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

if TYPE_CHECKING:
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


@dataclass(frozen=True)
class Job:
    @property
    def needs_plan_id(self) -> str:
        """The stored plan that the job starts from, if any."""
        return ""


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


@dataclass(frozen=True)
class StoredPlanJob(Job):
    stored_id: str
    folder: Path

    @property
    def needs_plan_id(self) -> str:
        return self.stored_id


@dataclass(frozen=True)
class ReplanJob(StoredPlanJob):
    """Like `PlanJob`."""

    couch: "CouchPose"
    pilot: Sources | None


@dataclass(frozen=True)
class ReportJob(StoredPlanJob):
    """Writes the report."""


@dataclass(frozen=True)
class ScoreJob(StoredPlanJob):
    """Writes the fluence that a serialised delivery record tells of, and gives its dose."""

    record: bytes


@dataclass(frozen=True)
class Scheduled:
    """Two serialised messages."""

    plan: bytes
    """The fields of a Plan that follow from its schedule."""
    schedule: bytes


@dataclass(frozen=True)
class Planned:
    scheduled: Scheduled
    contents: bytes
    """A serialised Plan with only its summary and files."""


Early = Callable[[Scheduled], None]
"""Takes a replan's schedule, while the job goes on to its summary and files."""


def with_paths(value: _Value, change: Callable[[Path], Path]) -> _Value:
    """A copy of a job in which each path is replaced by `change(path)`."""
    changed: Any = value
    if isinstance(value, Path):
        changed = change(value)
    elif isinstance(value, tuple):
        changed = tuple(with_paths(member, change) for member in value)
    elif isinstance(value, Job | Sources):
        members = {name: with_paths(member, change) for name, member in vars(value).items()}
        changed = dataclasses.replace(value, **members)
    return changed


def paths_of(job: Job) -> list[Path]:
    found: list[Path] = []

    def note(path: Path) -> Path:
        found.append(path)
        return path

    with_paths(job, note)
    return found

"""Planning in this process, while a fork reads the case. Each imports only what it needs."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from ffmservice.cli.aside import started_aside
from ffmservice.cli.terminal import print_warnings
from ffmservice.core.errors import FfmError
from ffmservice.core.progress import Progress, part
from ffmservice.geometry.case import Case
from ffmservice.planning.options import PlanOptions

if TYPE_CHECKING:
    from ffmservice.planning.prepare import PreparedCase
    from ffmservice.planning.result import Plan

_DECODED = 0.45
"""Until this share of its work, the fork decodes on both cores. After it, one is free."""


@contextlib.contextmanager
def started_plan(
    read: Callable[[Progress], Case], options: PlanOptions, earlier: Path, asked: bool
) -> Iterator[Callable[[Progress], "Plan"]]:
    """Gives a function that makes the plan. It reuses the plan in `earlier` if that fits."""
    if asked or (earlier / "patient.npz").exists():
        with started_aside(read) as await_case:
            yield functools.partial(_reusing, await_case, options, earlier, asked)
        return

    def prepare(progress: Progress) -> "PreparedCase":
        return _prepared(read(part(progress, 0, 0.7)), options, part(progress, 0.7, 1))

    with started_aside(prepare) as await_prepared:
        yield functools.partial(_afresh, await_prepared, options)


def _afresh(
    await_prepared: Callable[[Progress], "PreparedCase"], options: PlanOptions, progress: Progress
) -> "Plan":
    from ffmservice.planning.model.transport import get_ready
    from ffmservice.planning.planner import plan_schedule

    @functools.cache
    def ready() -> None:
        with contextlib.suppress(FfmError):  # the plan will tell, after any fault of the files
            get_ready(options)

    def prepare(report: Progress) -> "PreparedCase":
        def relay(stage: str, done: float) -> None:
            report(stage, done)
            if done >= _DECODED:
                ready()

        return await_prepared(relay)

    return plan_schedule(prepare, options, progress)


def _reusing(
    await_case: Callable[[Progress], Case],
    options: PlanOptions,
    earlier: Path,
    asked: bool,
    progress: Progress,
) -> "Plan":
    from ffmservice.planning.planner import can_reuse, plan_schedule
    from ffmservice.planning.storage import stored_transport

    kept, case = stored_transport(earlier), await_case(part(progress, 0, 0.15))
    kept = kept if kept and can_reuse(kept, case, options) else None
    if asked and not kept:
        print_warnings([f"{earlier} holds no plan of this case, ROI and scan to reuse."])
    prepare = functools.partial(_prepared, case, options)
    return plan_schedule(prepare, options, part(progress, 0.15, 1), kept)


def _prepared(case: Case, options: PlanOptions, progress: Progress) -> "PreparedCase":
    from ffmservice.planning.prepare import prepare_case

    return prepare_case(case, options, progress)

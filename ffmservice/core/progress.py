"""Progress reports, which are also where long work can be stopped."""

from collections.abc import Callable

Progress = Callable[[str, float], None]
"""Called with a stage's name and the share of the work done. It may raise `CancelledError`."""


def silent(stage: str, done: float) -> None:
    """Ignore progress."""


def part(progress: Progress, start: float, end: float) -> Progress:
    """Map a step's own progress from 0 to 1 onto `start` to `end` of the whole."""
    return lambda stage, done: progress(stage, start + (end - start) * min(done, 1.0))

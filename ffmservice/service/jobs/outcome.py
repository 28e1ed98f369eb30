"""What came of a job, in a form that crosses between processes."""

import logging
from dataclasses import dataclass, field
from typing import Any

from ffmservice.core.errors import FfmError
from ffmservice.service.logs import log


@dataclass(frozen=True)
class Outcome:
    result: Any = None
    error: FfmError | None = None
    trace: list[str] = field(default_factory=list)
    """Where an unforeseen error was raised."""

    def unwrap(self) -> Any:
        if self.error is None:
            return self.result
        if self.trace:
            log("job.failed", logging.ERROR, error=self.error.message, trace=self.trace)
        raise self.error

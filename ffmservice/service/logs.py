"""The server's log: one JSON object to a line.

Only ids that the server made, clients' names, reasons and numbers go in. An error's message, a
file's name and other libraries' records may all name a patient, so they stay out.
"""

import json
import logging
import sys
import threading
import traceback
from datetime import UTC, datetime
from pathlib import Path

_logger = logging.getLogger("ffmservice.service")
_logger.addHandler(logging.NullHandler())


def log(event: str, level: int = logging.INFO, /, **fields: object) -> None:
    _logger.log(level, event, extra={"fields": fields})


def log_failure(event: str, error: BaseException, /, **fields: object) -> None:
    """Tell what kind of error it was, and where it was raised."""
    log(event, logging.ERROR, error=type(error).__name__, trace=trace(error), **fields)


def trace(error: BaseException) -> list[str]:
    frames = traceback.extract_tb(error.__traceback__)
    return [f"{'/'.join(Path(at.filename).parts[-2:])}:{at.lineno} {at.name}" for at in frames]


def log_to_stderr(level: str) -> None:
    """Take over this process's logging and warnings."""
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(_JsonFormatter())
    logging.basicConfig(level=logging.ERROR, handlers=[handler], force=True)
    logging.captureWarnings(True)
    threading.excepthook = lambda at: log_failure("thread.failed", at.exc_value or at.exc_type())
    _logger.setLevel(level.upper())


class _JsonFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        time = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        line = {"time": time, "level": record.levelname.lower()}
        if record.name == _logger.name:
            line |= {"event": record.msg, **getattr(record, "fields", {})}
        else:
            line |= {"event": "library.error", "at": f"{record.name}:{record.lineno}"}
        return json.dumps(line, default=str)

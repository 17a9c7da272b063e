"""Log lines that carry the request's ID and stay on one line."""

import json
import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from dds_server.formats.text import printable
from dds_server.formats.times import SECOND, format_time

_request: ContextVar[int | None] = ContextVar("request", default=None)
_QUIET = {"pyftpdlib": logging.ERROR, "paramiko": logging.CRITICAL}


@contextmanager
def about(request_id: int) -> Iterator[None]:
    """Put this request's ID on the lines that are logged within the block."""
    token = _request.set(request_id)
    try:
        yield
    finally:
        _request.reset(token)


class _Formatter(logging.Formatter):
    def __init__(self, as_json: bool) -> None:
        super().__init__()
        self._as_json = as_json

    def format(self, record: logging.LogRecord) -> str:
        time = format_time(int(record.created * SECOND))
        request = _request.get()
        trace = self.formatException(record.exc_info) if record.exc_info else None
        if self._as_json:
            fields = {
                "time": time,
                "level": record.levelname.lower(),
                "logger": record.name,
                "request_id": request,
                "message": record.getMessage(),
            }
            if trace:
                fields["traceback"] = trace
            return json.dumps(fields)
        prefix = f"request {request}: " if request else ""
        line = f"{time} {record.levelname} {prefix}{printable(record.getMessage())}"
        if trace:
            line += f"\n{trace}"
        return line


def set_up(log_format: str) -> None:
    """Send the log to standard error, as JSON or as text."""
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(_Formatter(log_format == "json"))
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    for name, level in (_QUIET | {"dds_server": logging.INFO}).items():
        logging.getLogger(name).setLevel(level)

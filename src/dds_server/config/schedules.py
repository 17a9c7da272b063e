"""The table of dds.toml for a schedule."""

from typing import Annotated, Any, Self

from pydantic import BeforeValidator, model_validator

from dds_server.config.values import (
    Cron,
    Location,
    Offset,
    Period,
    Positive,
    Table,
    Text,
    Time,
    Words,
    Zone,
    lasting,
)
from dds_server.formats.times import DAY, format_span, parse_span

NEW = "new"
"""A schedule's window that holds what was ingested since its last run."""
SINCE_LAST = "since-last"
"""A schedule's window that starts where its last one ended."""


def _window(value: Any) -> Any:
    """Read a schedule's window as one of the two words, or as two offsets from the time of a run."""
    if isinstance(value, str) and value.strip().lower() in (NEW, SINCE_LAST):
        return value.strip().lower()
    if not isinstance(value, list) or len(value) != 2:
        raise ValueError('must be "new", "since-last" or two offsets, such as ["-25h", "-1h"]')
    start = parse_span(str(value[0]))
    end = parse_span(str(value[1]))
    if start >= end:
        raise ValueError("the first offset must come before the second")
    return start, end


class Schedule(Table):
    """A standing job. It repeats a request, forwards sources, pushes EDOS files or builds volumes."""

    account: Text | None = None
    request: Location | None = None
    forward: Words = ()
    data_set: Words = ()
    rate_buffered: Words = ()
    volumes: Location | None = None
    start: Time = 0
    every: Period | None = None
    cron: Cron | None = None
    timezone: Zone = "UTC"
    window: Annotated[Any, BeforeValidator(_window)] = None
    delay: Annotated[Offset, lasting(least=0)] = 6 * DAY
    target: Text | None = None
    directory: Text = ""
    catch_up: Positive = 100
    enabled: bool = True

    @model_validator(mode="after")
    def _one_job(self) -> Self:
        if sum(map(bool, (self.request, self.forward, self.data_set, self.rate_buffered, self.volumes))) != 1:
            raise ValueError("give exactly one of request, forward, data_set, rate_buffered and volumes")
        if not self.volumes and not self.account:
            raise ValueError("account is required")
        if (self.request or self.data_set) and not (self.every or self.cron):
            raise ValueError('every is required, such as "24h"; or cron, such as "0 6 * * mon"')
        if self.every and self.cron:
            raise ValueError("give only one of every and cron")
        if self.timezone != "UTC" and not self.cron:
            raise ValueError("timezone applies to cron only")
        if self.data_set and not self.window:
            raise ValueError('window is required, such as ["-2h", "0s"] or "new"')
        if (self.forward or self.volumes or self.rate_buffered) and (self.every or self.cron or self.window):
            raise ValueError("cron, every and window apply to request and data_set only")
        return self

    @property
    def summary(self) -> str:
        """What the schedule does, in a few words."""
        if self.rate_buffered:
            return f"rate-buffered files of {','.join(self.rate_buffered)} after each contact"
        if self.forward:
            return f"forwards {', '.join(self.forward)}"
        if self.volumes:
            return "builds volumes"
        what = self.request.name if self.request else f"data sets of {','.join(self.data_set)}"
        when = f"at {self.cron} ({self.timezone})" if self.cron else f"every {format_span(self.every or 0)}"
        if not self.window:
            return f"{what} {when}"
        if isinstance(self.window, tuple):
            start, end = self.window
            return f"{what} {when}, {format_span(start)} to {format_span(end)}"
        return f"{what} {when}, {self.window}"

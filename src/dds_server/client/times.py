"""The times that a notebook has, as the text that the server reads."""

import re
from datetime import date
from typing import Any, Protocol

import numpy as np

from dds_server.errors import UsageError


class AstropyTime(Protocol):
    """Stands for astropy's Time in annotations, since astropy need not be installed."""

    @property
    def utc(self) -> Any: ...


Moment = str | date | np.datetime64 | AstropyTime | None
"""Text in any form that the server reads, or a duration such as "-PT1H"; a date or datetime, also of NumPy or pandas,
in UTC unless it has a zone; or an astropy Time on any scale."""


def _is_astropy(value: object) -> bool:
    return any(kind.__name__ == "Time" and kind.__module__.startswith("astropy.") for kind in type(value).__mro__)


def _from_astropy(name: str, time: Any) -> str:
    """Write an astropy Time in UTC. Its own text would be on its scale, which may be a minute away."""
    if not time.isscalar:
        raise UsageError(f"{name}: give one time, not an array of them")
    try:
        utc = time.utc.copy()
    except Exception as error:  # astropy's errors share no base
        raise UsageError(f"{name}: a time on the scale {time.scale} cannot be put into UTC: {error}") from None
    utc.precision = 6
    return f"{utc.isot}Z"


def _iso_text(value: np.datetime64 | date) -> str:
    if isinstance(value, np.datetime64):
        return str(value.astype("datetime64[us]"))
    return value.isoformat()


def time_text(name: str, value: object) -> str | None:
    """Write a Moment as text that the server reads. `name` is the argument's, for the error."""
    if value is None or isinstance(value, str):
        return value
    if isinstance(value, np.datetime64 | date):
        text = _iso_text(value)
        if text == "NaT":
            raise UsageError(f"{name}: NaT is no time")
        return text
    if _is_astropy(value):
        return _from_astropy(name, value)
    if isinstance(value, int) and re.fullmatch(r"(19|2\d)\d{6}", str(value)):  # a date, such as 20141112
        return str(value)
    kinds = "text, a datetime, or a time of NumPy, pandas or astropy"
    raise UsageError(f"{name}: {type(value).__name__} is not known as a time; give {kinds}")


def with_time_texts(node: Any) -> Any:
    """Return a filter with its times written as text."""
    if isinstance(node, list | tuple):
        return [with_time_texts(part) for part in node]
    if isinstance(node, int | float | np.integer):
        return node
    return time_text("filter", node)

"""Requests for data sets, which carry the set's identity (8.1.2.8)."""

from collections.abc import Sequence
from dataclasses import replace

from dds_server.config.profile import Profile
from dds_server.formats.nasa.construction import MAX_APIDS
from dds_server.formats.times import format_time, to_datetime
from dds_server.model.refusal import Reason, Refusal
from dds_server.model.request import Request
from dds_server.model.source import APIDS, Source

NAME = "edos"


def apids_of(source: Source) -> Sequence[int]:
    """Return a source's APIDs. Raises a Refusal if no data set can be made of it."""
    apids = [stream for stream in source.streams if stream in APIDS]
    if not 1 <= len(source.streams) == len(apids) <= MAX_APIDS:
        raise Refusal(
            Reason.WRONG_COMBINATION, f"a data set has 1 to {MAX_APIDS} APIDs of packets; {source.label} is not that"
        )
    return apids


def as_data_set(
    request: Request, source: Source, profile: Profile, created: int, digit: int, expedited: bool = False
) -> Request:
    """Turn a request into one for a data set.

    The identity is fixed here, so that a set that is sent again has the same names and the same record.
    """
    slots = "".join(f"{profile.spacecraft_id:03d}{apid:04d}" for apid in apids_of(source)).ljust(7 * MAX_APIDS, "A")
    kind = "E" if expedited else "P"
    name = f"{kind}{slots}{to_datetime(created):%y%j%H%M%S}{digit}00"
    destination = request.destination and replace(request.destination, filename=f"{name}.{kind}DS")
    return replace(
        request, dialect=NAME, destination=destination, echo={"data_set": name, "created": format_time(created)}
    )

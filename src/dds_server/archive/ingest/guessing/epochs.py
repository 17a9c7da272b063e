"""Choosing the moment at which a clock read zero. Packets do not say it, so it is always an assumption."""

from dds_server.archive.ingest.guessing.references import Reference
from dds_server.formats.times import DAY, parse_time

GPS_EPOCH = parse_time("1980-01-06")
CFS_EPOCH = parse_time("1980-01-01")
"""That of the core Flight System, unless a mission changes it."""
MIDNIGHT_2000 = parse_time("2000-01-01")
NOON_2000 = parse_time("2000-01-01T12:00")
USUAL_EPOCHS = (parse_time("1958-01-01"), 0, CFS_EPOCH, GPS_EPOCH, MIDNIGHT_2000, NOON_2000, parse_time("2010-01-01"))
LONGEST_UPTIME = 3 * 365 * DAY
"""A clock that shows less is taken to run from power-on or from launch."""
HALF_A_YEAR = 183 * DAY

_FIRST_MISSIONS = parse_time("1990-01-01")
_COMMONER = {NOON_2000: MIDNIGHT_2000, CFS_EPOCH: GPS_EPOCH}
"""Maps an epoch to the commoner one that lies close to it."""


def usual_epoch(micros: int, reference: Reference, length: int = 0) -> int | None:
    """Return the usual epoch that brings an on-board time nearest to the reference, if any brings it near enough.

    `length` is how long the data goes on from that time.
    """
    fitting = [epoch for epoch in USUAL_EPOCHS if _fits(epoch + micros, length, reference)]
    if not fitting or micros <= LONGEST_UPTIME:
        return None
    distances = {epoch: reference.distance(epoch + micros, epoch + micros + length) for epoch in fitting}
    nearest = min(fitting, key=distances.__getitem__)
    # Where the reference is far from both of a close pair, one is nearer only by the side that it lies on.
    if _COMMONER.get(nearest) in fitting and distances[nearest] > reference.slack:
        return _COMMONER[nearest]
    return nearest


def _fits(first: int, length: int, reference: Reference) -> bool:
    """Say whether data from the time `first` fits the reference. A file's date shows only that it is no later."""
    if reference.is_stated:
        return reference.distance(first, first + length) < HALF_A_YEAR
    return _FIRST_MISSIONS <= first <= reference.time + DAY


def other_epoch(chosen: int, micros: int, reference: Reference) -> int:
    """Return the usual epoch, other than the chosen one, that brings an on-board time nearest to the reference."""
    others = [epoch for epoch in USUAL_EPOCHS if epoch != chosen]
    if chosen in (MIDNIGHT_2000, NOON_2000):
        others = [epoch for epoch in others if abs(epoch - chosen) < DAY]
    return min(others, key=lambda epoch: reference.distance(epoch + micros, epoch + micros))


def epoch_keys(epoch: int) -> dict[str, int | str]:
    """Return the keys of packets.time for an epoch. A clock that starts with GPS time runs as GPS time."""
    if epoch == GPS_EPOCH:
        return {"epoch": epoch, "scale": "gps"}
    return {"epoch": epoch}

"""The catalogue entry in PVL: Cluster's on line, and every mission's on a volume."""

from collections.abc import Mapping

from dds_server.config.profile import Profile
from dds_server.formats.ccsds import pvl
from dds_server.model.result import Entry


def spacecraft_name(profile: Profile, spacecraft: int | None) -> str:
    return pvl.word(f"{profile.name}_{spacecraft}" if spacecraft else profile.name)


def write_entry(entry: Entry, profile: Profile, no_time: str = "", more: Mapping[str, str] | None = None) -> str:
    """Write an entry as in ESA CL-ESC-ID-2001, table 5-2.

    `no_time` stands for a time that it lacks, and `more` adds or replaces values.
    """
    source = entry.source
    values: dict[str, str | int] = {
        "SPACECRAFT_NAME": spacecraft_name(profile, source.spacecraft),
        "DATA_SOURCE": pvl.word(source.name),
        "DATA_TYPE": pvl.word(source.data_type),
        "ADID": pvl.word(source.adid),
        "EARLIEST_PACKET": pvl.time(entry.first, no_time),
        "LATEST_PACKET": pvl.time(entry.last, no_time),
        "NUMBER_OF_PACKETS": entry.count,
    }
    return pvl.group("CATALOGUE_ENTRY", values | dict(more or {}))

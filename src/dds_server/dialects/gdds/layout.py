"""The names on a GDDS volume (section 7.13)."""

from dds_server.config.profile import Profile
from dds_server.dialects.volume import Volume
from dds_server.model.source import Kind, Source

DELIMITATION = "B"
FILENAME_PARAMETER = "RDM_FILENAME"
SYSTEM_FOLDER = "DATADES/DDS_DES"
LONG_NAMES = True


def label(volume: Volume) -> str:
    return f"{volume.date('%Y%m%d')}_{volume.number}_{volume.total}{volume.version}"


def paths(profile: Profile, source: Source, volume: Volume, number: int) -> tuple[str, str]:
    """Return the paths of a source's data and its description.

    The set's number rises with each reissue. Telemetry has a folder for each ADID, as 7.13.1 says.
    """
    issue = ord(volume.version) - ord("A") + 1
    stem = f"{volume.date('%Y%m%d')}-{number:04d}{source.adid[4:]}-{issue:02X}-{volume.number}"
    if source.kind == Kind.RECORDS:
        stem = f"{source.adid}/{stem}"
    folder = "AUXF" if source.kind == Kind.FILES else source.data_type
    return f"{profile.name}/{folder}/{stem}.dat", f"DATADES/{source.data_type}_DES/{stem}.cat"

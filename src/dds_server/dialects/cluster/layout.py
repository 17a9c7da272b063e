"""The names on a Cluster disc (sections 5.2.2 to 5.2.5)."""

from dds_server.config.profile import Profile
from dds_server.dialects.volume import Volume
from dds_server.errors import ConfigError
from dds_server.model.source import Source

DELIMITATION = "A"
FILENAME_PARAMETER = "CD-ROM_FILENAME"
SYSTEM_FOLDER = "DATADES/CDDS_DES"
LONG_NAMES = False


def label(volume: Volume) -> str:
    return f"{volume.date()}_{volume.number}_{volume.total}{volume.version}"


def paths(profile: Profile, source: Source, volume: Volume, number: int) -> tuple[str, str]:
    """Return the paths of a source's data and its description."""
    kind = source.data_type
    craft = source.spacecraft or 0
    stream = profile.streams[kind][source.name]
    if not stream.letters:
        raise ConfigError(f"streams.{kind}.{source.name}: a stream on media needs the letters of its file name")
    stem = f"{volume.date()}{stream.letters}.{volume.number}{volume.version}"
    if "#" in stream.ddid:
        letter = chr(ord("A") + craft - 1)
        description = f"DATADES{letter}/{kind}_DES{letter}/{stem}{letter}"
    else:  # all spacecraft share the description
        description = f"{kind}_DES/{stem}X"
    return f"CLUSTER{craft}/{kind}_{craft}/{stem}{craft}", f"DATADES/{description}"

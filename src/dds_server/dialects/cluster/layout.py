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
    kind, craft, stream = source.data_type, source.spacecraft or 0, profile.streams[source.data_type][source.name]
    if not stream.letters:
        raise ConfigError(f"streams.{kind}.{source.name}: a stream on media needs the letters of its file name")
    stem = f"{volume.date()}{stream.letters}.{volume.number}{volume.version}"
    # A description that all spacecraft share has the letter X.
    own = chr(ord("A") + craft - 1)
    description = f"DATADES{own}/{kind}_DES{own}/{stem}{own}" if "#" in stream.ddid else f"{kind}_DES/{stem}X"
    return f"CLUSTER{craft}/{kind}_{craft}/{stem}{craft}", f"DATADES/{description}"

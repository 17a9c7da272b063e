"""The faults that we report in a line, never as a traceback."""


class DdsError(Exception):
    """The root of every error that names its own cause."""


class FormatError(DdsError, ValueError):
    """Octets or text that do not follow their format."""

    def __init__(self, message: str, offset: int | None = None) -> None:
        if offset is not None:
            message = f"offset {offset}: {message}"
        super().__init__(message)
        self.offset = offset


class UsageError(DdsError):
    """Arguments that make no sense, alone or together."""


class ConfigError(UsageError):
    """One or more faults in the configuration, each with its file and key."""

    def __init__(self, *faults: str) -> None:
        super().__init__("\n".join(faults))
        self.faults = faults


class NotDatableError(UsageError):
    """Packets have an on-board time, but no epoch or time correlation says what it means."""


class ProfileNeededError(FormatError):
    """An input cannot be read until `lines` are added to the mission's profile."""

    def __init__(self, message: str, lines: str) -> None:
        super().__init__(message)
        self.lines = lines


class DamagedArchiveError(DdsError):
    """A stored file is missing or does not match its checksum. `path` is its place in the data folder."""

    def __init__(self, message: str, path: str | None = None) -> None:
        super().__init__(message)
        self.path = path


class ArchiveMovedOnError(DdsError):
    """A file was replaced and removed under a reader that had lost its lock. Reading again will work."""


class LostDatabaseError(DdsError):
    """The database and the data folder do not belong together, or one is behind the other."""


class UnbalancedError(DdsError):
    """What came out of a change is not what went in, so it was not committed."""


class DeliveryError(DdsError):
    """A file could not be put in place at a target."""


def explain(error: BaseException) -> str:
    """Describe an error in one line for a person, without Python's decorations."""
    if isinstance(error, OSError) and error.strerror:
        if error.filename:
            return f"{error.filename}: {error.strerror}"
        return error.strerror
    cause = getattr(error, "orig", error)  # SQLAlchemy's wrapper repeats the statement and its values
    return " ".join(str(cause).split()) or type(error).__name__

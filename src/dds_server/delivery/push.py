"""The two-step transfer of ESA RO-ESC-IF-5003, 5.2, on any transport."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from importlib import import_module

from dds_server.config.settings import Target
from dds_server.delivery.transport import RenameRefusedError, Transport
from dds_server.errors import DeliveryError, explain
from dds_server.formats.text import printable
from dds_server.model.result import ResponseFile

# Imported when first used: paramiko alone takes longer to load than a small delivery.
_TRANSPORTS = {
    "ftp": ("ftp", "FtpTransport"),
    "ftps": ("ftp", "FtpTransport"),
    "sftp": ("sftp", "SftpTransport"),
    "file": ("directory", "DirectoryTransport"),
}


class _OurFault(BaseException):
    """Carries an error in making the file past the handlers for errors in sending it."""


@contextmanager
def _step(transport: Transport, doing: str) -> Iterator[None]:
    faults: tuple[type[Exception], ...] = (*transport.faults, DeliveryError)
    try:
        yield
    except faults as error:
        cause = "the connection was closed" if isinstance(error, EOFError) else explain(error)
        raise DeliveryError(printable(f"{doing}: {cause}")[:500]) from None


@contextmanager
def _connected(target: Target, folders: Sequence[str], timeout: float) -> Iterator[Transport]:
    module, name = _TRANSPORTS[target.parts.scheme]
    transport: Transport = getattr(import_module(f"dds_server.delivery.{module}"), name)(target, timeout)
    try:
        with _step(transport, f"connecting to {target.host}:{target.port}"):
            target.secret()  # one that is missing is named even if the host is down
            transport.connect()
        for folder in filter(None, [target.folder, *folders]):
            with _step(transport, f"entering {folder}"):
                transport.enter(folder)
        yield transport
    finally:
        transport.close()


def _chunks(file: ResponseFile) -> Iterator[bytes]:
    try:
        yield from file.chunks()
    except Exception as error:
        raise _OurFault(error) from None


def push(
    target: Target,
    folders: Sequence[str],
    files: Sequence[ResponseFile],
    *,
    tag: str,
    attempt: int = 1,
    timeout: float = 60,
    confirm: Callable[[], None] = lambda: None,
) -> None:
    """Deliver the files in order. `confirm` may raise to stop a file from getting its name.

    Faults of the target are raised as DeliveryError; those of the files' own making, as they are.
    """
    temporary = f"dds-{tag}-{attempt}.TMP"

    def still_ours() -> None:
        try:
            confirm()
        except Exception as error:
            raise _OurFault(error) from None

    try:
        with _connected(target, folders, timeout) as transport:
            # This also stops a frozen worker's upload from ever being renamed.
            with _step(transport, "removing an earlier attempt's file"):
                for earlier in range(max(1, attempt - 40), attempt):
                    transport.remove(f"dds-{tag}-{earlier}.TMP")
            for file in files:
                with _step(transport, f"uploading {file.name}"):
                    transport.write(temporary, _chunks(file))
                still_ours()
                with _step(transport, f"renaming to {file.name}"):
                    _rename(transport, temporary, file.name, still_ours)
    except _OurFault as fault:
        with suppress(DeliveryError), _connected(target, folders, timeout) as again, _step(again, "tidying"):
            again.remove(temporary)
        raise fault.args[0] from None


def _rename(transport: Transport, temporary: str, name: str, still_ours: Callable[[], None]) -> None:
    """Where the server will not replace a file, set the old one aside; never delete it on a guess."""
    try:
        transport.rename(temporary, name)
    except RenameRefusedError as refusal:
        still_ours()  # else the cause may be that our successor removed the upload, and the file there is its own
        aside = temporary.replace(".TMP", "-old.TMP")
        try:
            if not transport.is_file(name):
                raise refusal
            transport.rename(name, aside)
        except RenameRefusedError:
            transport.remove(temporary)
            raise refusal from None
        try:
            transport.rename(temporary, name)
        except RenameRefusedError:
            transport.rename(aside, name)
            raise
        transport.remove(aside)


def probe(target: Target, tag: str, timeout: float) -> None:
    """Do all that a delivery does, and leave nothing behind."""
    first, second = (f"dds-{tag}-{step}.TMP" for step in ("check", "checked"))
    with _connected(target, (), timeout) as transport:
        with _step(transport, "uploading"):
            transport.write(first, [b"dds check\n"])
        with _step(transport, "renaming"):
            try:
                transport.rename(first, second)
            finally:
                transport.remove(second) or transport.remove(first)

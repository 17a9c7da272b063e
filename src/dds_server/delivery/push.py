"""The two-step transfer of ESA RO-ESC-IF-5003, 5.2, on any transport."""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from importlib import import_module

from dds_server.config.settings import Target
from dds_server.delivery.lingering import Lingering, Session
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
_ATTEMPTS_TIDIED = 40
_TIDYING_TIMEOUT = 10

log = logging.getLogger(__name__)


class _OurFault(BaseException):
    """Carries an error in making the file past the handlers for errors in sending it."""


@contextmanager
def _step(transport: Transport, doing: str) -> Iterator[None]:
    """Raise the transport's faults in the block as a DeliveryError that says what was being done."""
    faults: tuple[type[Exception], ...] = (*transport.faults, DeliveryError)
    try:
        yield
    except faults as error:
        cause = "the connection was closed" if isinstance(error, EOFError) else explain(error)
        raise DeliveryError(printable(f"{doing}: {cause}")[:500]) from None


def _open(target: Target, timeout: float) -> Session:
    module, name = _TRANSPORTS[target.parts.scheme]
    transport: Transport = getattr(import_module(f"dds_server.delivery.{module}"), name)(target, timeout)
    with ExitStack() as on_failure, _step(transport, f"connecting to {target.host}:{target.port}"):
        on_failure.callback(transport.close)
        target.secret()  # one that is missing is named even if the host is down
        transport.connect()
        on_failure.pop_all()
    return Session(target, timeout, transport)


def _kept_or_new(target: Target, timeout: float, lingering: Lingering) -> Session:
    """Take a kept session, or open one. A host that limits connections may refuse while it still counts our last."""
    try:
        return lingering.take(target, timeout) or _open(target, timeout)
    except DeliveryError:
        if not lingering.wait_for_logout(target.host):
            raise
    return _open(target, timeout)


@contextmanager
def _connected(
    target: Target, folders: Sequence[str], timeout: float, lingering: Lingering | None = None
) -> Iterator[Transport]:
    """Give a transport in the folder. It lingers only after a block that ended with no fault."""
    session = _kept_or_new(target, timeout, lingering) if lingering else _open(target, timeout)
    with ExitStack() as closing:
        closing.callback(session.close)
        for folder in filter(None, [target.folder, *folders]):
            with _step(session.transport, f"entering {folder}"):
                session.transport.enter(folder)
        yield session.transport
        if lingering:
            closing.pop_all()
            lingering.keep(session)


def _chunks(file: ResponseFile) -> Iterator[bytes]:
    try:
        yield from map(bytes, file.chunks())
    except Exception as error:
        raise _OurFault(error) from None


@dataclass
class _Leavings:
    """What an attempt may have at the target besides its finished files."""

    temporary: str
    aside: str
    uploading: bool = False
    aside_from: str | None = None
    """The name of an old file that may be set aside while its successor is not in place."""

    @classmethod
    def of(cls, tag: str, attempt: int) -> "_Leavings":
        return cls(f"dds-{tag}-{attempt}.TMP", f"dds-{tag}-{attempt}-old.TMP")

    def tidy(self, transport: Transport) -> None:
        """Remove the unfinished upload, and put back an old file that was set aside for it."""
        transport.remove(self.temporary)
        if self.aside_from:
            try:
                transport.rename(self.aside, self.aside_from)
            except RenameRefusedError:
                if not transport.is_file(self.aside_from):  # then the one aside is the only copy
                    return
        transport.remove(self.aside)


def push(
    target: Target,
    folders: Sequence[str],
    files: Sequence[ResponseFile],
    *,
    tag: str,
    attempt: int = 1,
    timeout: float = 60,
    confirm: Callable[[], None] = lambda: None,
    size: int = 0,
    lingering: Lingering | None = None,
) -> None:
    """Deliver the files, of about `size` octets, in order. `confirm` may raise to stop a file from getting its name.

    Faults of the target are raised as DeliveryError; those of the files' own making, as they are.
    """
    if target.parts.scheme == "s3":
        from dds_server.delivery.s3 import Bucket

        for file in files:
            Bucket(target, timeout).put([*folders, file.name], map(bytes, file.chunks()), confirm, file.size or size)
        return
    own = _Leavings.of(tag, attempt)
    earlier = [_Leavings.of(tag, number) for number in range(max(1, attempt - _ATTEMPTS_TIDIED), attempt)]
    is_delivered = False

    def still_ours() -> None:
        try:
            confirm()
        except Exception as error:
            raise _OurFault(error) from None

    try:
        with _connected(target, folders, timeout, lingering) as transport:
            # This also stops a frozen worker's upload from ever being renamed.
            with _step(transport, "removing an earlier attempt's file"):
                for leavings in earlier:
                    transport.remove(leavings.temporary)
            for file in files:
                own.uploading = True
                with _step(transport, f"uploading {file.name}"):
                    transport.write(own.temporary, _chunks(file))
                still_ours()
                with _step(transport, f"renaming to {file.name}"):
                    _rename(transport, own, file.name, still_ours)
            is_delivered = True
            with _step(transport, "tidying"):
                for leavings in earlier:
                    transport.remove(leavings.aside)
    except (_OurFault, DeliveryError) as fault:
        if is_delivered:  # the files are in place, so nothing can fail the delivery now
            return
        if own.uploading:  # the connection may be broken, or in the middle of something
            patience = min(timeout, _TIDYING_TIMEOUT)
            with suppress(DeliveryError), _connected(target, folders, patience) as again, _step(again, "tidying"):
                own.tidy(again)
        if isinstance(fault, _OurFault):
            raise fault.args[0] from None
        raise fault from None


def _rename(transport: Transport, own: _Leavings, name: str, still_ours: Callable[[], None]) -> None:
    """Give the upload its name.

    Where the server will not replace a file, set the old one aside; never delete it on a guess.
    """
    try:
        transport.rename(own.temporary, name)
    except RenameRefusedError as refusal:
        still_ours()  # else the cause may be that our successor removed the upload, and the file there is its own
        if not transport.is_file(name):
            raise
        own.aside_from = name
        try:
            transport.rename(name, own.aside)
        except RenameRefusedError:
            own.aside_from = None
            raise refusal from None
        transport.rename(own.temporary, name)
        own.aside_from = None
        if not transport.remove(own.aside):
            log.warning("the target does not let us delete the %s that was replaced; it is now %s", name, own.aside)


def probe(target: Target, tag: str, timeout: float) -> None:
    """Do all that a delivery does, and leave nothing behind."""
    if target.parts.scheme == "s3":
        from dds_server.delivery.s3 import Bucket

        Bucket(target, timeout).probe()
        return
    first = f"dds-{tag}-check.TMP"
    second = f"dds-{tag}-checked.TMP"
    with _connected(target, (), timeout) as transport:
        try:
            with _step(transport, "uploading"):
                transport.write(first, [b"dds check\n"])
            with _step(transport, "renaming"):
                transport.rename(first, second)
        finally:
            with suppress(*transport.faults):
                if not transport.remove(second):
                    transport.remove(first)

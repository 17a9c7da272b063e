"""The listeners' TLS certificates: whether they can be served, and for how long."""

import logging
import os
import ssl
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Generic, NamedTuple, NoReturn, TypeVar

from dds_server.config.loading import Config, stamp_of
from dds_server.config.settings import Listener
from dds_server.errors import ConfigError, FormatError, explain
from dds_server.formats.times import DAY, format_time, from_datetime

WARN_AHEAD = 14 * DAY
LISTENERS = "ftp", "web"
RETRY_AFTER = 5
"""Seconds, for a certificate that was refused. Its time may come, or the fault may pass."""

T = TypeVar("T")

log = logging.getLogger(__name__)


def _refuse_passphrase() -> NoReturn:
    raise FormatError("the key is encrypted; store it without a passphrase")


def server_context(certificate: Path, key: Path) -> ssl.SSLContext:
    """Load a certificate with its key. Raises FormatError, with the cause."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    try:
        context.load_cert_chain(certificate, key, _refuse_passphrase)
    except ssl.SSLError as error:
        if error.reason in ("KEY_VALUES_MISMATCH", "KEY_TYPE_MISMATCH", "NO_CERTIFICATE_ASSIGNED"):
            raise FormatError("the key belongs to another certificate") from None
        raise FormatError(error.reason or "no certificate and key in PEM form were found") from None
    except OSError as error:
        raise FormatError(explain(error)) from None
    return context


def _files_of(listener: Listener) -> tuple[Path, Path] | None:
    """Return the files of a listener's certificate and key, which may be one and the same."""
    if not listener.certificate:
        return None
    return listener.certificate, listener.private_key or listener.certificate


@dataclass(frozen=True)
class Certificate:
    """What was found out about one listener's certificate."""

    listener: str
    expires: int | None
    """The earliest expiry in its chain."""
    fault: str | None = None
    """Why no client can use it."""
    warning: str | None = None


def certificates(config: Config, now: int) -> list[Certificate]:
    """Examine the files of each listener that has TLS."""
    found = []
    for name in LISTENERS:
        listener = getattr(config.settings, name)
        files = _files_of(listener)
        if listener.enabled and files:
            found.append(_examined(name, *files, now))
    return found


def unreadable_files(config: Config, name: str) -> list[Path]:
    """List a listener's files that this process may not read. The operator's own command may have more rights."""
    listener = getattr(config.settings, name)
    files = _files_of(listener)
    if not listener.enabled or not files:
        return []
    return [path for path in dict.fromkeys(files) if not os.access(path, os.R_OK)]


class Examiner:
    """Examines one listener's certificate again and again, and loads its files only when they have changed.

    Files that could not be loaded are tried each time, since the fault may pass.
    """

    def __init__(self, listener: str) -> None:
        self._listener = listener
        self._seen: object = None
        self._validity: _Validity | None = None

    def examine(self, config: Config, now: int) -> Certificate | None:
        """Return the certificate's state, or None if the listener is off or has no TLS."""
        listener = getattr(config.settings, self._listener)
        files = _files_of(listener)
        if not listener.enabled or not files:
            return None
        seen = [(path, stamp_of(path)) for path in files]
        if self._validity is None or seen != self._seen:
            try:
                self._validity = _load_validity(*files)
            except (OSError, ValueError) as error:
                return _unusable(self._listener, error)
            self._seen = seen
        return _judged(self._listener, self._validity, now)


class _Validity(NamedTuple):
    start: int
    ends: list[int]
    """When each certificate of the chain expires, the listener's own first."""


def _load_validity(certificate: Path, key: Path) -> _Validity:
    """Read when a certificate is valid. Raises OSError or ValueError if it cannot be used with this key."""
    from cryptography import x509  # most commands do without it

    server_context(certificate, key)
    chain = x509.load_pem_x509_certificates(certificate.read_bytes())
    start = from_datetime(chain[0].not_valid_before_utc)
    return _Validity(start, [from_datetime(one.not_valid_after_utc) for one in chain])


def _unusable(listener: str, error: Exception) -> Certificate:
    return Certificate(listener, None, f"{listener}.certificate: cannot be used with its key: {explain(error)}")


def _examined(listener: str, certificate: Path, key: Path, now: int) -> Certificate:
    try:
        validity = _load_validity(certificate, key)
    except (OSError, ValueError) as error:
        return _unusable(listener, error)
    return _judged(listener, validity, now)


def _judged(listener: str, validity: _Validity, now: int) -> Certificate:
    start, ends = validity
    end = min(ends)
    if now < start:
        return Certificate(listener, end, f"{listener}.certificate: is not valid until {format_time(start)}")
    if now > ends[0]:
        return Certificate(listener, end, f"{listener}.certificate: expired at {format_time(ends[0])}; renew it")
    if now < end - WARN_AHEAD:
        return Certificate(listener, end)
    # Clients may find another way to their root, so an issuer's expiry does not prove a fault.
    whose = "" if end == ends[0] else "an issuer in its chain "
    verb = "expired" if now > end else "expires"
    return Certificate(listener, end, None, f"{listener}.certificate: {whose}{verb} at {format_time(end)}; renew it")


class Renewing(Generic[T]):
    """A listener's TLS context, which is made again when its files change. One that no client could use is refused."""

    def __init__(self, config: Callable[[], Config], listener: str, make: Callable[[Path, Path], T]) -> None:
        """Load the first context with `make`. Raises ConfigError if that fails."""
        self._config = config
        self._listener = listener
        self._make = make
        self._lock = threading.Lock()
        self._fault: str | None = None
        self._tried = 0.0
        files, self._seen = self._look()
        assert files
        try:
            self._context = self._load(*files)
        except FormatError as error:
            raise ConfigError(f"{config().path}: {error}") from None

    def current(self) -> T:
        """Return the last good context, after a look at the files."""
        with self._lock:
            files, seen = self._look()
            is_retry_due = self._fault and time.monotonic() >= self._tried + RETRY_AFTER
            if files and (seen != self._seen or is_retry_due):
                self._seen = seen
                self._tried = time.monotonic()
                self._renew(*files)
            return self._context

    def _look(self) -> tuple[tuple[Path, Path] | None, object]:
        """Return the listener's files, and what changes when they do."""
        files = _files_of(getattr(self._config().settings, self._listener))
        return files, [(path, stamp_of(path)) for path in files or ()]

    def _load(self, certificate: Path, key: Path) -> T:
        try:
            return self._make(certificate, key)
        except FormatError as error:
            raise FormatError(f"{self._listener}.certificate: cannot be used with its key: {error}") from None

    def _renew(self, certificate: Path, key: Path) -> None:
        try:
            if fault := _examined(self._listener, certificate, key, time.time_ns() // 1000).fault:
                raise FormatError(fault)
            self._context = self._load(certificate, key)
        except FormatError as error:
            if str(error) != self._fault:
                log.error("the last good certificate is still served: %s", error)
            self._fault = str(error)
        else:
            self._fault = None
            log.info("%s.certificate: the new one is served", self._listener)

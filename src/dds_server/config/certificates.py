"""The listeners' TLS certificates: whether they can be served, and for how long."""

import logging
import ssl
import threading
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Generic, NoReturn, TypeVar

from dds_server.config.loading import Config, stamp_of
from dds_server.config.settings import Listener
from dds_server.errors import ConfigError, FormatError, explain
from dds_server.formats.times import DAY, format_time, from_datetime

WARN_AHEAD = 14 * DAY
LISTENERS = "ftp", "web"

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
    if not listener.certificate:
        return None
    return listener.certificate, listener.private_key or listener.certificate


@dataclass(frozen=True)
class Certificate:
    listener: str
    expires: int | None
    """When the first certificate of its chain does."""
    fault: str | None = None
    """Why no client can use it."""
    warning: str | None = None


def certificates(config: Config, now: int) -> list[Certificate]:
    """Examine the files of each listener that has TLS."""
    listeners = {name: getattr(config.settings, name) for name in LISTENERS}
    files = {name: _files_of(listener) for name, listener in listeners.items() if listener.enabled}
    return [_examined(name, *pair, now) for name, pair in files.items() if pair]


def _examined(listener: str, certificate: Path, key: Path, now: int) -> Certificate:
    from cryptography import x509  # most commands do without it

    try:
        server_context(certificate, key)
        chain = x509.load_pem_x509_certificates(certificate.read_bytes())
    except (OSError, ValueError) as error:
        return Certificate(listener, None, f"{listener}.certificate: cannot be used with its key: {explain(error)}")
    start = from_datetime(chain[0].not_valid_before_utc)
    ends = [from_datetime(one.not_valid_after_utc) for one in chain]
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
    """A listener's TLS context, which is made again when its files change. One that cannot be made changes nothing."""

    def __init__(self, config: Callable[[], Config], listener: str, make: Callable[[Path, Path], T]) -> None:
        """Raises ConfigError if there is no context to start with."""
        self._config = config
        self._listener = listener
        self._make = make
        self._lock = threading.Lock()
        self._seen: object = None
        self._context: T | None = None
        self._renew()

    def current(self) -> T:
        with self._lock:
            try:
                self._renew()
            except ConfigError as error:
                log.error("the last good certificate is still served: %s", error)
            assert self._context is not None
            return self._context

    def _renew(self) -> None:
        config = self._config()
        files = _files_of(getattr(config.settings, self._listener))
        seen = files, [stamp_of(path) for path in files or ()]
        if not files or seen == self._seen:
            return
        self._seen = seen
        is_first = self._context is None
        try:
            self._context = self._make(*files)
        except FormatError as error:
            fault = f"{config.path}: {self._listener}.certificate: cannot be used with its key: {error}"
            raise ConfigError(fault) from None
        if not is_first:
            log.info("%s.certificate: the new one is served", self._listener)

"""The whole configuration: dds.toml with its profile, checked against each other and kept current."""

import logging
import os
import re
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from dds_server.config.live import Feed, Link
from dds_server.config.profile import Profile, load_profile
from dds_server.config.profilefiles import find_profile
from dds_server.config.reading import noting_files, parse_toml, read_text, validate
from dds_server.config.settings import Account, Settings
from dds_server.config.sources import ANY, Sources
from dds_server.config.values import parse_path
from dds_server.errors import ConfigError
from dds_server.files import TEMPLATES
from dds_server.formats.addresses import Endpoint
from dds_server.formats.text import suggest
from dds_server.formats.times import DAY, format_span
from dds_server.model.refusal import Refusal

_RETRY_AFTER = 5
"""The seconds after which a broken configuration is read again, though no known file has changed."""

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Config:
    """The settings and the profile of one installation, as they were read at one time."""

    path: Path
    settings: Settings
    profile: Profile
    sources: Sources
    files: tuple[Path, ...]
    """Every file that it was read from or names."""

    @property
    def data_dir(self) -> Path:
        return self.settings.server.data_dir

    @property
    def inbox_dir(self) -> Path:
        return self.settings.server.inbox or self.data_dir / "inbox"

    @property
    def backup_folder(self) -> Path:
        """Where `[backup]` goes, unless that is a bucket."""
        assert self.settings.backup
        return self.path.absolute().parent / parse_path(self.settings.backup.to)

    @property
    def warnings(self) -> list[str]:
        """What is valid, but is unlikely to be meant."""
        found = []
        for kind in ("telemetry", "commands", "auxiliary"):
            period = getattr(self.settings.retention, kind)
            if period is not None and period < DAY:
                found.append(
                    f"retention.{kind} deletes data only {format_span(period)} after it is ingested;"
                    ' months are written as "6 months"'
                )
        return found + [doubt.warning for doubt in self.profile.packets.doubts]

    def account_name(self, typed: str) -> str | None:
        """Return the configured spelling of an account's name, or None if there is no such account."""
        return self._spellings.get(typed.strip().lower())

    @cached_property
    def _spellings(self) -> dict[str, str]:
        return {name.lower(): name for name in reversed(self.settings.accounts)}

    def account(self, name: str | None) -> Account | None:
        return self.settings.accounts.get(name or "")


def named_path(given: Path | None) -> Path:
    """Return where the configuration is, or is to be."""
    return given or Path(os.environ.get("DDS_CONFIG") or "dds.toml")


def default_path(given: Path | None) -> Path:
    """Return where the configuration is. Raises ConfigError if there is no file."""
    path = named_path(given)
    if not path.exists():
        raise ConfigError(f"{path}: no such file; `dds init` writes one, --config or $DDS_CONFIG names another")
    return path


def load(path: Path, text: str | None = None) -> Config:
    """Read the file, or check `text` as if the file held it."""
    if text is None:
        text = read_text(path)
    settings = validate(Settings, parse_toml(text, path), path)
    with noting_files() as profile_files:
        profile = load_profile(find_profile(settings.server.mission, path.parent, f"{path}: server.mission"))
    named_files = _named_files(settings.model_dump(exclude={"server", "links", "feeds"}))
    files = [path.absolute(), *profile_files, *named_files]
    own_files = tuple(file for file in files if not file.is_relative_to(TEMPLATES))
    config = Config(path, settings, profile, Sources(profile), own_files)
    faults = [f"{path}: {fault}" for fault in _cross_faults(config)]
    if faults:
        raise ConfigError(*faults)
    return config


def _named_files(table: dict[str, Any]) -> Iterator[Path]:
    for value in table.values():
        if isinstance(value, dict):
            yield from _named_files(value)
        elif isinstance(value, Path) and not value.is_dir():
            yield value


def load_for_status(path: Path, check: Callable[[Config], None]) -> tuple[Config, tuple[str, ...]]:
    """Return the configuration and its faults. A broken one is cut down to just enough to find the database."""
    try:
        config = load(path)
        check(config)
        return config, ()
    except ConfigError as error:
        server_table = _server_table(read_text(path))
        try:
            config = load(path, server_table)
        except ConfigError:
            raise error from None
        if not config.data_dir.is_dir():
            raise
        return config, error.faults


def _server_table(text: str) -> str:
    """Pick the lines that lead to the database out of a text that may not be valid TOML."""
    table = re.search(r"^\s*\[server\].*?(?=^\s*\[|\Z)", text, re.M | re.S | re.I)
    if not table:
        return "[server]"
    lines = re.findall(r"^\s*(?:mission|data_dir|database)\s*=.*$", table[0], re.M | re.I)
    return "\n".join(["[server]", *lines])


def _cross_faults(config: Config) -> Iterator[str]:
    """Find the faults that no single table shows."""
    settings = config.settings
    yield from _account_faults(config)
    for name, schedule in settings.schedules.items():
        if schedule.account:
            yield from _unknown_account(config, f"schedules.{name}.account", schedule.account)
    if settings.web.hapi_account:
        yield from _unknown_account(config, "web.hapi_account", settings.web.hapi_account)
        if not config.profile.parameters:
            yield "web.hapi_account: HAPI serves parameters, and the profile has no [parameters] table"
    if config.profile.parameters and not config.sources.has_apids:
        yield f"server.mission: parameters come from space packets, which {config.profile.name} does not have"
    backs_up_to_a_folder = settings.backup and not settings.backup.bucket
    if backs_up_to_a_folder and config.backup_folder.resolve().is_relative_to(config.data_dir.resolve()):
        yield "backup.to: lies in the data folder, and would be lost with it"
    yield from _socket_faults(config)
    yield from _feed_faults(config)


def _unknown_account(config: Config, key: str, name: str) -> Iterator[str]:
    if not config.account_name(name):
        yield f"{key}: there is no account {name}{suggest(name, list(config.settings.accounts))}"


def _account_faults(config: Config) -> Iterator[str]:
    settings = config.settings
    logins = Counter(name.lower() for name in (*settings.accounts, *settings.ftp.shared_logins))
    for name, account in settings.accounts.items():
        if logins[name.lower()] > 1:
            yield f"accounts.{name}: another account or shared login has this name"
        for grant in account.sources:
            try:
                if grant != ANY:
                    config.sources.granted_by(grant)
            except Refusal as refusal:
                yield f"accounts.{name}.sources: {refusal}"
        try:
            if account.default_target:
                account.target(account.default_target)
        except Refusal as refusal:
            yield f"accounts.{name}.default_target: {refusal}"


def _socket_faults(config: Config) -> Iterator[str]:
    """Check links and feeds against the profile, and that no two listen in one place."""
    settings = config.settings
    tables: dict[str, Link | Feed] = {f"links.{name}": link for name, link in settings.links.items()}
    tables |= {f"feeds.{name}": feed for name, feed in settings.feeds.items()}
    listeners: dict[Endpoint, str] = {}
    for key, table in tables.items():
        if not config.sources.has_apids:
            yield f"{key}: links and feeds carry space packets, which {config.profile.name} does not have"
        if table.enabled and table.listen and table.listen.port:
            first = listeners.setdefault(table.listen, key)
            if first != key:
                yield f"{key}.listen: {first} listens there already"
        if isinstance(table, Link) and table.format == "frames" and not config.profile.frames:
            yield f"{key}.format: the profile needs a [frames] table; `dds profile guess` finds it from a recording"


def _feed_faults(config: Config) -> Iterator[str]:
    settings = config.settings
    taken = {(link.listen.scheme, link.listen.port) for link in settings.links.values() if link.listen and link.enabled}
    for name, feed in settings.feeds.items():
        yield from _unknown_account(config, f"feeds.{name}.account", feed.account)
        if feed.enabled and feed.send and feed.send.is_loopback and ("udp", feed.send.port) in taken:
            yield f"feeds.{name}.send: a link listens there, so each packet would go round for ever"
        try:
            config.sources.of_packets(feed.sources)
        except Refusal as refusal:
            yield f"feeds.{name}.sources: {refusal}"


def stamp_of(path: Path) -> tuple[int, ...] | None:
    """Return what changes when a file is written, replaced or given to another owner."""
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


class LiveConfig:
    """The last good configuration. Each look costs a stat for each of its files, so an edit applies at once."""

    def __init__(self, config: Config, check: Callable[[Config], None] = lambda config: None) -> None:
        self._config = config
        self._check = check
        self._lock = threading.Lock()
        self._seen = self._stamp()
        self._tried = 0.0
        self._current: tuple[object, Config] = None, config
        self._steady = threading.local()
        self.faults: tuple[str, ...] = ()

    @classmethod
    def for_server(cls, config: Config, check: Callable[[Config], None]) -> "LiveConfig":
        """Make one that reads the files again after noting their state, since `config` may be out of date."""
        live = cls(config, check)
        live._config = load(config.path)
        check(live._config)
        return live

    def _stamp(self) -> list[tuple[int, ...] | None]:
        return [stamp_of(path) for path in self._config.files]

    def reload(self) -> None:
        """Read the files again, whether or not they seem to have changed."""
        with self._lock:
            self._seen = self._stamp()
            self.faults = ()  # so that they are logged again
            self._reload()
            self._current = self._seen, self._config

    @contextmanager
    def steady(self) -> Iterator[None]:
        """Look for an edit once, and give this thread that configuration for the length of one short step."""
        before = getattr(self._steady, "config", None)
        self._steady.config = self()
        try:
            yield
        finally:
            self._steady.config = before

    def __call__(self) -> Config:
        return getattr(self._steady, "config", None) or self._look()

    def _look(self) -> Config:
        seen, config = self._current
        if not self.faults and self._stamp() == seen:  # without the lock, at which all threads would queue
            return config
        with self._lock:
            stamp = self._stamp()
            # A broken edit may be mended in a file that the good configuration does not know.
            is_retry_due = self.faults and time.monotonic() > self._tried + _RETRY_AFTER
            if stamp != self._seen or is_retry_due:
                self._seen = stamp
                self._tried = time.monotonic()
                self._reload()
            self._current = self._seen, self._config
            return self._config

    def _reload(self) -> None:
        try:
            config = load(self._config.path)
            self._check(config)
            if config.data_dir != self._config.data_dir or config.profile.dialect != self._config.profile.dialect:
                raise ConfigError(f"{config.path}: server: another data_dir or dialect needs a restart")
        except ConfigError as error:
            for fault in error.faults:
                if fault not in self.faults:
                    log.error("the last good configuration stays in force: %s", fault)
            self.faults = error.faults
        else:
            self._config = config
            self.faults = ()
            log.info("configuration reloaded")
            for warning in config.warnings:
                log.warning("%s", warning)

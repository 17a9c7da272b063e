"""The tables of dds.toml. docs/configuration.md describes each key."""

import os
import re
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated, Any, Literal, Self
from urllib.parse import SplitResult, unquote, urlsplit

from pydantic import AfterValidator, BeforeValidator, Field, ValidationError, model_validator

from dds_server.config.live import MAX_LINKS, Feed, Link
from dds_server.config.values import (
    Address,
    Cron,
    Integer,
    Kept,
    Location,
    Lower,
    Offset,
    Period,
    Positive,
    Size,
    Span,
    Table,
    Text,
    Time,
    Words,
    Zone,
    as_list,
    lasting,
    shaped,
)
from dds_server.errors import DeliveryError, explain
from dds_server.formats.text import decode, quote
from dds_server.formats.times import DAY, MINUTE, SECOND, format_span, parse_retention, parse_span
from dds_server.model.refusal import Reason, Refusal

DEFAULT_PORTS = {"ftp": 21, "ftps": 21, "sftp": 22, "s3": 443, "file": 0}
MAX_WEB_CONNECTIONS = 1000
NEW = "new"
"""A schedule's window that holds what was ingested since its last run."""
SINCE_LAST = "since-last"
"""A schedule's window that starts where its last one ended."""


def _hash(value: str) -> str:
    """Check that a value is an Argon2 hash in the PHC string format."""
    if not re.fullmatch(r"\$argon2(id|i|d)\$(v=\d+\$)?m=\d+,t=\d+,p=\d+\$[\w+/]+\$[\w+/]+", value):
        raise ValueError("must be a hash, never the password itself; `dds hash-password` makes one")
    return value


def _name(value: str) -> str:
    if not re.fullmatch(r"\w[\w.@-]{0,63}", value, re.ASCII):
        raise ValueError("a name has up to 64 letters, digits and _ . @ -, and starts with none of the last three")
    return value


def _ports(value: Any) -> tuple[int, int]:
    match = re.fullmatch(r"(\d+)\s*-\s*(\d+)", "-".join(as_list(value)))
    if not match or not 0 < int(match[1]) <= int(match[2]) < 65536:
        raise ValueError('must be a range of ports, such as "50000-50099"')
    return int(match[1]), int(match[2])


def _database(value: str) -> str:
    if not re.match(r"postgres(ql)?(\+psycopg)?://", value):
        raise ValueError("must start with postgresql://; leave it out for SQLite")
    return value


def _endpoint(value: str) -> str:
    if not re.fullmatch(r"https?://([\w.-]+|\[[\da-f:]+\])(:\d{1,5})?(/[\w./~-]*)?", value, re.ASCII | re.IGNORECASE):
        raise ValueError('must be an address such as "https://s3.example.org:9000", with no key in it')
    parts = urlsplit(value)
    if parts.port == 0:  # one that is too high raises by itself
        raise ValueError("the port must be from 1 to 65535")
    return parts.geturl().rstrip("/")


def _window(value: Any) -> Any:
    """Read a schedule's window as one of the two words, or as two offsets from the time of a run."""
    if isinstance(value, str) and value.strip().lower() in (NEW, SINCE_LAST):
        return value.strip().lower()
    if not isinstance(value, list) or len(value) != 2:
        raise ValueError('must be "new", "since-last" or two offsets, such as ["-25h", "-1h"]')
    start = parse_span(str(value[0]))
    end = parse_span(str(value[1]))
    if start >= end:
        raise ValueError("the first offset must come before the second")
    return start, end


Hash = Annotated[Text, AfterValidator(_hash)]
Name = Annotated[str, AfterValidator(_name)]


class Server(Table):
    mission: Text
    data_dir: Location = Field("data", validate_default=True)
    database: Annotated[Text, AfterValidator(_database)] | None = Field(None, repr=False)
    inbox: Location | None = None
    maintenance: bool = False
    log_format: Annotated[Literal["text", "json"], Lower] = "text"


class Listener(Table):
    """The keys that the FTP and the web server share."""

    enabled: bool = True
    certificate: Location | None = None
    private_key: Location | None = None

    @model_validator(mode="after")
    def _files_exist(self) -> Self:
        for path in (self.certificate, self.private_key):
            if path and not path.is_file():
                raise ValueError(f"there is no file {path}")
        if self.private_key and not self.certificate:
            raise ValueError("private_key needs a certificate")
        return self


class SharedLogin(Table):
    """An FTP login that is no account. Each request that it drops names its own account."""

    password: Hash = Field(repr=False)
    home: Annotated[Text, shaped(r"(/[^/.\x00][^/\x00]*)*/?", "an absolute path, such as /home/roreq")] = "/"


class Ftp(Listener):
    listen: Address = ("127.0.0.1", 2121)
    shared_logins: dict[Name, SharedLogin] = {}
    require_tls: bool = False
    passive_ports: Annotated[tuple[int, int], BeforeValidator(_ports)] | None = None
    advertised_address: Annotated[Text, shaped(r"\d{1,3}(\.\d{1,3}){3}", "an IPv4 address")] | None = None
    max_connections: Positive = 256
    max_connections_per_address: Positive = 64
    dropbox_size: Size = 16_000_000

    @model_validator(mode="after")
    def _tls_is_possible(self) -> Self:
        if self.require_tls and not self.certificate:
            raise ValueError("require_tls needs a certificate")
        return self


def _origins(texts: tuple[str, ...]) -> tuple[str, ...]:
    """Write each origin as a browser does: in lower case, with no path and no usual port."""
    found = []
    for text in texts:
        match = re.fullmatch(r"(https?)://([a-z0-9._-]+|\[[0-9a-f:]+\])(:[0-9]+)?/?", text.lower())
        if not match:
            raise ValueError(f'{quote(text)} is not an origin, such as "https://dashboards.example"')
        scheme, host, port = match.groups("")
        if (scheme, port) in (("http", ":80"), ("https", ":443")):
            port = ""
        found.append(f"{scheme}://{host}{port}")
    return tuple(found)


class Web(Listener):
    listen: Address = ("127.0.0.1", 8080)
    trusted_proxies: Words = ()
    allowed_origins: Annotated[Words, AfterValidator(_origins)] = ()
    hapi_account: Text | None = None


class Limits(Table):
    daily_quota: Size = 1_000_000_000
    queue: Positive = 12
    timeout: Span = 120 * MINUTE
    min_free_space: Size = 50_000_000
    quarantine_size: Size = 1_000_000_000


class Delivery(Table):
    retries: Annotated[Integer, Field(ge=0, le=30)] = 5
    retry_delay: Span = 30 * SECOND
    timeout: Span = 60 * SECOND
    workers: Positive = 16


class Retention(Table):
    telemetry: Kept | None = None
    commands: Kept | None = None
    auxiliary: Kept | None = None
    responses: Kept = 7 * DAY
    request_log: Annotated[Kept, lasting(least=2 * DAY)] = 365 * DAY


def _pack_after(value: Any) -> int | None:
    if str(value).strip().lower() == "never":
        return None
    if (span := parse_retention(str(value))) < 0:
        raise ValueError('must be a span such as "7d", or "never"')
    return span


class Archive(Table):
    pack_after: Annotated[int | None, BeforeValidator(_pack_after)] = 7 * DAY


class Target(Table):
    """A place that responses are delivered to, and how to log in there."""

    url: Text = Field(repr=False)
    password: str | None = Field(None, repr=False)
    password_env: Text | None = None
    password_file: Location | None = None
    active: bool = False
    ca_file: Location | None = None
    private_key: Location | None = None
    host_key: Text | None = None
    known_hosts: Location | None = None
    endpoint: Annotated[Text, AfterValidator(_endpoint)] | None = None
    region: Annotated[Text, shaped(r"[\w-]{1,64}", 'a name such as "eu-central-1"')] | None = None
    access_key_id: Annotated[Text, shaped(r"[!-~]{1,256}", "the name of a key, with no spaces")] | None = None

    @model_validator(mode="after")
    def _url_is_usable(self) -> Self:
        try:
            parts = self.parts
            _ = parts.port  # reading it checks it
        except ValueError:  # its own words would quote what may be a password
            raise ValueError("url is not of the form ftp://user@host:21/folder, with no password in it") from None
        if parts.scheme not in DEFAULT_PORTS:
            raise ValueError("url must start with ftp://, ftps://, sftp://, s3:// or file://")
        if parts.password is not None:
            raise ValueError("url must not hold the password; use password, password_env or password_file")
        if parts.scheme == "file" and (parts.netloc not in ("", "localhost") or not parts.path.startswith("/")):
            raise ValueError("a file url has three slashes and an absolute path: file:///srv/data")
        if parts.scheme != "file" and not (parts.hostname and self.port):
            raise ValueError("url names no host")
        if parts.query or parts.fragment or not unquote(self.url).isprintable():
            raise ValueError("url may hold no control character; write ? as %3F and # as %23")
        if sum(value is not None for value in (self.password, self.password_env, self.password_file)) > 1:
            raise ValueError("give only one of password, password_env and password_file")
        return self

    @model_validator(mode="after")
    def _bucket_is_usable(self) -> Self:
        if self.parts.scheme != "s3":
            if self.endpoint or self.region or self.access_key_id:
                raise ValueError("endpoint, region and access_key_id apply to an s3:// url only")
            return self
        if not re.fullmatch(r"\w[\w.-]*", self.parts.netloc, re.ASCII):
            raise ValueError(
                "an s3 url is s3://BUCKET/PREFIX; the server goes in endpoint, and the key in access_key_id"
            )
        if {".", ".."} & set(self.folder.split("/")):
            raise ValueError("the prefix of an s3 url may not hold . or ..")
        if not self.access_key_id or not (self.password or self.password_env or self.password_file):
            raise ValueError(
                "an s3 url needs access_key_id, and the secret key as password, password_env or password_file"
            )
        if not self.endpoint and not self.region:
            raise ValueError("an s3 url needs the service's endpoint, or the bucket's region if it is at Amazon")
        if not find_spec("obstore"):
            raise ValueError("an s3 url needs the extra: install dds-server[s3]")
        return self

    @property
    def parts(self) -> SplitResult:
        return urlsplit(self.url)

    @property
    def host(self) -> str:
        return self.parts.hostname or ""

    @property
    def port(self) -> int:
        return self.parts.port or DEFAULT_PORTS[self.parts.scheme]

    @property
    def user(self) -> str:
        return unquote(self.parts.username or "")

    @property
    def folder(self) -> str:
        """The url's path. It is relative to the login's own folder if it is empty or starts with /~/."""
        path = unquote(self.parts.path)
        if path == "/~":
            return ""
        return path.removeprefix("/~/")

    def secret(self) -> str | None:
        """Return the password. It is read at each login, so that a changed file needs no restart."""
        if self.password_env:
            if self.password_env not in os.environ:
                raise DeliveryError(f"the environment variable {self.password_env} is not set")
            return os.environ[self.password_env]
        if self.password_file:
            try:
                return decode(Path(self.password_file).read_bytes()).rstrip("\n")
            except OSError as error:
                raise DeliveryError(f"cannot read the password: {explain(error)}") from None
        return self.password


class Account(Table):
    password: Hash | None = Field(None, repr=False)
    request_password: Hash | None = Field(None, repr=False)
    daily_quota: Size | None = None
    sources: Words = ()
    default_target: Text | None = None
    enabled: bool = True
    operator: bool = False
    errors: Annotated[Literal["err-file", "same-name"], Lower] = "err-file"
    targets: dict[Name, Target] = {}

    def target(self, name: str | None) -> tuple[str, Target]:
        """Find the target of this name in any letter case, or the default one. Return its own spelling too."""
        name = name or self.default_target
        if not name and len(self.targets) == 1:
            (name,) = self.targets
        if name in self.targets:
            return name, self.targets[name]
        for known, target in self.targets.items():
            if name and known.lower() == name.lower():
                return known, target
        fault = f"has no target {quote(name)}" if name else "has no default target"
        raise Refusal(Reason.BAD_TARGET, f"the account {fault}; it has: {', '.join(self.targets) or 'none'}", "target")


class Schedule(Table):
    """A standing job. It repeats a request, forwards sources, pushes EDOS files or builds volumes."""

    account: Text | None = None
    request: Location | None = None
    forward: Words = ()
    data_set: Words = ()
    rate_buffered: Words = ()
    volumes: Location | None = None
    start: Time = 0
    every: Period | None = None
    cron: Cron | None = None
    timezone: Zone = "UTC"
    window: Annotated[Any, BeforeValidator(_window)] = None
    delay: Annotated[Offset, lasting(least=0)] = 6 * DAY
    target: Text | None = None
    directory: Text = ""
    catch_up: Positive = 100
    enabled: bool = True

    @model_validator(mode="after")
    def _one_job(self) -> Self:
        if sum(map(bool, (self.request, self.forward, self.data_set, self.rate_buffered, self.volumes))) != 1:
            raise ValueError("give exactly one of request, forward, data_set, rate_buffered and volumes")
        if not self.volumes and not self.account:
            raise ValueError("account is required")
        if (self.request or self.data_set) and not (self.every or self.cron):
            raise ValueError('every is required, such as "24h"; or cron, such as "0 6 * * mon"')
        if self.every and self.cron:
            raise ValueError("give only one of every and cron")
        if self.timezone != "UTC" and not self.cron:
            raise ValueError("timezone applies to cron only")
        if self.data_set and not self.window:
            raise ValueError('window is required, such as ["-2h", "0s"] or "new"')
        if (self.forward or self.volumes or self.rate_buffered) and (self.every or self.cron or self.window):
            raise ValueError("cron, every and window apply to request and data_set only")
        return self

    @property
    def summary(self) -> str:
        """What the schedule does, in a few words."""
        if self.rate_buffered:
            return f"rate-buffered files of {','.join(self.rate_buffered)} after each contact"
        if self.forward:
            return f"forwards {', '.join(self.forward)}"
        if self.volumes:
            return "builds volumes"
        what = self.request.name if self.request else f"data sets of {','.join(self.data_set)}"
        when = f"at {self.cron} ({self.timezone})" if self.cron else f"every {format_span(self.every or 0)}"
        if not self.window:
            return f"{what} {when}"
        if isinstance(self.window, tuple):
            start, end = self.window
            return f"{what} {when}, {format_span(start)} to {format_span(end)}"
        return f"{what} {when}, {self.window}"


class Backup(Table):
    """Where and when backups are made, and how many are kept."""

    to: Text
    cron: Cron = Field("30 2 * * *", validate_default=True)
    timezone: Zone = "UTC"
    keep: Positive = 7
    endpoint: Annotated[Text, AfterValidator(_endpoint)] | None = None
    region: Text | None = None
    access_key_id: Text | None = None
    password: str | None = Field(None, repr=False)
    password_env: Text | None = None
    password_file: Location | None = None
    ca_file: Location | None = None

    @model_validator(mode="after")
    def _place_is_usable(self) -> Self:
        if is_bucket(self.to):
            bucket_at(self.to, **self.bucket_keys)
        elif "://" in self.to:
            raise ValueError("to must be a folder, or s3://BUCKET/PREFIX")
        elif self.bucket_keys:
            raise ValueError(f"{' and '.join(self.bucket_keys)}: only for s3://BUCKET/PREFIX, and to is a folder")
        return self

    @property
    def bucket(self) -> Target | None:
        return bucket_at(self.to, **self.bucket_keys) if is_bucket(self.to) else None

    @property
    def bucket_keys(self) -> dict[str, Any]:
        """Those that it shares with a target."""
        given = self.model_dump(include=set(Target.model_fields), exclude_none=True)
        return {key: str(value) for key, value in given.items()}


def is_bucket(place: str) -> bool:
    return place.lower().startswith("s3://")


def bucket_at(url: str, **keys: Any) -> Target:
    """Make the target for a bucket. Raises ValueError, with the first fault."""
    try:
        return Target.model_validate({"url": url} | keys, context={"folder": Path()})
    except ValidationError as error:
        fault = error.errors()[0]
        raise ValueError(": ".join([*map(str, fault["loc"]), fault["msg"].removeprefix("Value error, ")])) from None


class Settings(Table):
    """The whole of dds.toml."""

    server: Server
    ftp: Ftp = Field(default_factory=Ftp)
    web: Web = Field(default_factory=Web)
    limits: Limits = Field(default_factory=Limits)
    delivery: Delivery = Field(default_factory=Delivery)
    retention: Retention = Field(default_factory=Retention)
    archive: Archive = Field(default_factory=Archive)
    backup: Backup | None = None
    accounts: dict[Name, Account] = {}
    schedules: dict[Name, Schedule] = {}
    links: Annotated[dict[Name, Link], Field(max_length=MAX_LINKS)] = {}
    feeds: Annotated[dict[Name, Feed], Field(max_length=MAX_LINKS)] = {}

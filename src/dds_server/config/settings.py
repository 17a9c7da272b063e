"""The tables of dds.toml, with those of live.py, schedules.py and targets.py. docs/configuration.md has each key."""

import re
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from dds_server.config.live import MAX_LINKS, Feed, Link
from dds_server.config.schedules import NEW as NEW
from dds_server.config.schedules import SINCE_LAST as SINCE_LAST
from dds_server.config.schedules import Schedule as Schedule
from dds_server.config.targets import DEFAULT_PORTS as DEFAULT_PORTS
from dds_server.config.targets import Backup as Backup
from dds_server.config.targets import Target as Target
from dds_server.config.values import (
    Address,
    Integer,
    Kept,
    Location,
    Lower,
    Positive,
    Size,
    Span,
    Table,
    Text,
    Words,
    as_list,
    lasting,
    shaped,
)
from dds_server.formats.text import quote
from dds_server.formats.times import DAY, MINUTE, SECOND, parse_retention
from dds_server.model.refusal import Reason, Refusal

MAX_WEB_CONNECTIONS = 1000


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

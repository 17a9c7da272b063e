"""The tables of dds.toml for the places that files are sent to: an account's targets, and that of the backups."""

import os
import re
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated, Any, Self
from urllib.parse import SplitResult, unquote, urlsplit

from pydantic import AfterValidator, Field, PrivateAttr, model_validator

from dds_server.config.values import (
    Cron,
    Location,
    Positive,
    Table,
    Text,
    Zone,
    parse_path,
    shaped,
)
from dds_server.errors import DeliveryError, explain
from dds_server.formats.text import decode

DEFAULT_PORTS = {"ftp": 21, "ftps": 21, "sftp": 22, "s3": 443, "file": 0}


def _endpoint(value: str) -> str:
    if not re.fullmatch(r"https?://([\w.-]+|\[[\da-f:]+\])(:\d{1,5})?(/[\w./~-]*)?", value, re.ASCII | re.IGNORECASE):
        raise ValueError('must be an address such as "https://s3.example.org:9000", with no key in it')
    parts = urlsplit(value)
    if parts.port == 0:  # one that is too high raises by itself
        raise ValueError("the port must be from 1 to 65535")
    return parts.geturl().rstrip("/")


class BucketKeys(Table):
    """The keys that open a bucket. Other kinds of target use the password and `ca_file` too."""

    endpoint: Annotated[Text, AfterValidator(_endpoint)] | None = None
    region: Annotated[Text, shaped(r"[\w-]{1,64}", 'a name such as "eu-central-1"')] | None = None
    access_key_id: Annotated[Text, shaped(r"[!-~]{1,256}", "the name of a key, with no spaces")] | None = None
    password: str | None = Field(None, repr=False)
    password_env: Text | None = None
    password_file: Location | None = None
    ca_file: Location | None = None

    @property
    def bucket_keys(self) -> dict[str, Any]:
        """Those of these keys that are given."""
        return self.model_dump(include=set(BucketKeys.model_fields), exclude_none=True)


class Target(BucketKeys):
    """A place that responses are delivered to, and how to log in there."""

    url: Text = Field(repr=False)
    active: bool = False
    private_key: Location | None = None
    host_key: Text | None = None
    known_hosts: Location | None = None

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


class Backup(BucketKeys):
    """Where and when backups are made, and how many are kept."""

    to: Text
    cron: Cron = Field("30 2 * * *", validate_default=True)
    timezone: Zone = "UTC"
    keep: Positive = 7

    _bucket: Target | None = PrivateAttr(None)

    @model_validator(mode="after")
    def _place_is_usable(self) -> Self:
        if is_bucket(self.to):
            self._bucket = Target(url=self.to, **self.bucket_keys)  # pydantic counts its faults among this table's
        elif not self.to or looks_remote(self.to):
            raise ValueError("to must be a folder, or s3://BUCKET/PREFIX")
        elif self.bucket_keys:
            raise ValueError(f"{' and '.join(self.bucket_keys)}: only for s3://BUCKET/PREFIX, and to is a folder")
        else:
            parse_path(self.to)  # only to check it
        return self

    @property
    def bucket(self) -> Target | None:
        """The bucket as a target, or None if backups go to a folder."""
        return self._bucket


def looks_remote(place: str) -> bool:
    """Say whether a place is written as on another machine, such as ftp://host/, host:/folder or s3:/bucket."""
    first_part, _, _ = place.partition("/")
    return "://" in place or ":" in first_part


def is_bucket(place: str) -> bool:
    return place.lower().startswith("s3://")

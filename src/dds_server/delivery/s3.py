"""A bucket of an S3 service. An object appears whole or not at all, so it needs no temporary name."""

import html
import os
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from datetime import datetime, timedelta
from itertools import chain
from typing import TYPE_CHECKING, NamedTuple

from obstore.exceptions import BaseError
from obstore.store import S3Store

from dds_server.config.settings import Target
from dds_server.errors import DeliveryError, explain
from dds_server.formats.text import printable

if TYPE_CHECKING:
    from obstore.store import ClientConfig, S3Credential

SLOWEST_RATE = 50_000
"""Octets a second. The library's time-out covers a whole upload, so one gets the time for its size at this rate too."""

_SMALLEST_PART = 5 << 20
_MOST_PARTS = 9_000
"""S3 takes 10,000. The rest is room for an envelope."""
_PARTS_AT_ONCE = 2
_PROBE = "dds-check.TMP"
_FAULTS = (BaseError, OSError, ValueError)
_RECEIPT = re.compile(r'"?[\da-f]{32}(-\d+)?"?', re.IGNORECASE)
"""The usual ETag of an object."""
_ENCRYPTION = "AWS_SERVER_SIDE_ENCRYPTION"
_LONGEST_MESSAGE = 500


class Stored(NamedTuple):
    """An object in a listing."""

    path: str
    """The path below the folder that was listed."""
    size: int
    modified: datetime
    """When it was written, by the service's clock."""


class Bucket:
    """A target's folder in a bucket. Faults of the service are raised as DeliveryError.

    Delivery needs only the right to upload.
    """

    def __init__(self, target: Target, timeout: float, retries: int = 0) -> None:
        self._retries = retries
        self._target = target
        self._timeout = timeout
        self._region = target.region or "us-east-1"
        self._endpoint = target.endpoint or f"https://s3.{self._region}.amazonaws.com"

    def put(self, path: Sequence[str], chunks: Iterable[bytes], confirm: Callable[[], None], size: int = 0) -> None:
        """Upload an object of about `size` octets.

        If `chunks` or `confirm` raises an error, it is passed on, and no object appears.
        """
        part_size = max(_SMALLEST_PART, size // _MOST_PARTS)
        remaining = iter(chunks)
        head = _take_head(remaining, part_size)
        if len(head) < part_size:
            confirm()
            with self._doing(f"uploading {path[-1]}"):
                reply = self._store(len(head)).put(self._key(path), bytes(head), use_multipart=False)
            # The library follows a redirection, and takes any page with an ETag for success. So after an unusual ETag
            # the object is sent again in parts, which succeeds only with S3's own replies.
            if _RECEIPT.fullmatch(reply["e_tag"] or ""):
                return
        source = _Source(chain([bytes(head)], remaining), confirm)
        del head  # the source has a copy
        self._put_in_parts(path, source, part_size)

    def _put_in_parts(self, path: Sequence[str], source: "_Source", part_size: int) -> None:
        try:
            with self._doing(f"uploading {path[-1]}"):
                store = self._store(_PARTS_AT_ONCE * part_size)
                store.put(self._key(path), iter(source), chunk_size=part_size, max_concurrency=_PARTS_AT_ONCE)
        finally:
            if source.fault:
                raise source.fault

    def probe(self) -> None:
        """Upload a small object, whole and in parts, and delete it if the key may. Its name is always the same."""
        content = [b"dds check\n"]
        self.put([_PROBE], content, lambda: None)
        try:
            self._put_in_parts([_PROBE], _Source(content, lambda: None), _SMALLEST_PART)
        finally:
            with suppress(*_FAULTS):
                self._store(0).delete(self._key([_PROBE]))

    def objects(self, folder: Sequence[str]) -> Iterator[Stored]:
        """List the objects below a folder."""
        prefix = self._key(folder)
        with self._doing(f"listing {prefix or 'the bucket'}"):
            pages = self._store(0).list(prefix or None, chunk_size=1000)
            for listed in chain.from_iterable(pages):
                path = listed["path"].removeprefix(prefix).lstrip("/")
                yield Stored(path, listed["size"], listed["last_modified"])

    def sizes(self, folder: Sequence[str]) -> dict[str, int]:
        """Return the size of each object below a folder, by its path."""
        return {stored.path: stored.size for stored in self.objects(folder)}

    def folders(self, folder: Sequence[str]) -> list[str]:
        """List the names of a folder's own subfolders."""
        prefix = self._key(folder)
        with self._doing(f"listing {prefix or 'the bucket'}"):
            found = self._store(0).list_with_delimiter(prefix or None)["common_prefixes"]
        return [path.rpartition("/")[2] for path in found]

    def get(self, path: Sequence[str], size: int) -> Iterator[bytes]:
        """Download an object of about `size` octets."""
        with self._doing(f"downloading {path[-1]}"):
            reply = self._store(size).get(self._key(path))
            for chunk in reply.stream(min_chunk_size=1 << 20):
                yield bytes(chunk)

    def delete(self, path: Sequence[str]) -> None:
        with self._doing(f"deleting {path[-1]}"):
            self._store(0).delete(self._key(path))

    def _key(self, path: Sequence[str]) -> str:
        """Return the object key of a path below the target's folder."""
        names = [*self._target.folder.split("/"), *path]
        return "/".join(name for name in names if name)

    def _store(self, octets: int) -> S3Store:
        """Make a client whose time-out allows for requests of up to so many octets."""
        target = self._target
        secret = target.secret()
        if not (target.access_key_id and secret):  # the library would go and look for a key on the network
            raise DeliveryError("the secret key is empty")
        if _ENCRYPTION in os.environ:  # no argument turns it off
            raise DeliveryError(f"unset {_ENCRYPTION}, or the object would be encrypted with another program's key")
        options: ClientConfig = {
            "allow_http": self._endpoint.startswith("http://"),
            "connect_timeout": timedelta(seconds=self._timeout),
            "timeout": timedelta(seconds=self._timeout + octets / SLOWEST_RATE),
        }
        if target.ca_file:
            options["root_certificate"] = target.ca_file.read_bytes()
        key: S3Credential = {"access_key_id": target.access_key_id, "secret_access_key": secret, "expires_at": None}
        # What is left unsaid here is taken from AWS_* variables, which may be meant for another service.
        return S3Store(
            target.parts.netloc,
            endpoint=self._endpoint,
            aws_endpoint_url_s3=self._endpoint,
            region=self._region,
            credential_provider=lambda: key,
            virtual_hosted_style_request=False,
            skip_signature=False,
            unsigned_payload=False,
            request_payer=False,
            s3_express=False,
            disable_bulk_delete=True,
            client_options=options,
            retry_config={"max_retries": self._retries},
        )

    @contextmanager
    def _doing(self, what: str) -> Iterator[None]:
        """Raise the library's faults in the block as a DeliveryError that says what was being done."""
        try:
            yield
        except BaseException as error:
            is_panic = type(error).__name__ == "PanicException"  # Rust's; it is no Exception, and cannot be imported
            if not isinstance(error, _FAULTS) and not is_panic:
                raise
            preposition = "to" if what.startswith("uploading") else "at"
            message = printable(f"{what} {preposition} {self._endpoint}: {_cause(error)}")
            raise DeliveryError(message[:_LONGEST_MESSAGE]) from None


class _Source:
    """The chunks of an upload in parts, which is completed only if they end without a fault."""

    def __init__(self, chunks: Iterable[bytes], confirm: Callable[[], None]) -> None:
        self._chunks = chunks
        self._confirm = confirm
        self.fault: Exception | None = None
        """What the chunks or `confirm` raised. The library would pass it on as a fault of the service."""

    def __iter__(self) -> Iterator[bytes]:
        try:
            yield from self._chunks
            self._confirm()
        except Exception as error:
            self.fault = error
            raise


def _take_head(chunks: Iterator[bytes], size: int) -> bytearray:
    """Take chunks until they have this size or run out, and return them joined."""
    head = bytearray()
    for chunk in chunks:
        head += chunk
        if len(head) >= size:
            break
    return head


def _cause(error: BaseException) -> str:
    """Find the service's own words, or else the innermost cause, in the library's long report."""
    report = str(error)
    if code := re.search(r"<Code>(\w+)</Code>", report):
        if message := re.search(r"<Message>(.*?)</Message>", report):
            return f"{code[1]}: {html.unescape(message[1])}"
        return code[1]
    if status := re.search(r"status code: (\d{3} [A-Za-z ]*)", report):
        return f"HTTP {status[1].strip()}"
    if re.search(r"kind: Timeout|TimedOut", report):
        return "timed out"
    if causes := re.findall(r'message: "(.*)"|(InvalidCertificate\(\s*\w+)', report):
        words, certificate_fault = causes[-1]
        innermost = (words or certificate_fault).replace("(", ": ")
        return " ".join(innermost.split())
    if re.search("MissingEtag|InvalidMultipartResponse", report):
        return "the reply does not confirm an S3 upload"
    return explain(error).partition("Debug source")[0].strip()

"""The HTTP API."""

import io
import json
import os
import tempfile
import time
import warnings
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import contextmanager, suppress
from datetime import timedelta
from typing import IO, TYPE_CHECKING, Any, Self

from dds_server.client.connections import trusting
from dds_server.client.headers import Services, services_in
from dds_server.client.requests import Sources, as_fields
from dds_server.client.responses import Packet, RequestError, Response
from dds_server.client.times import Moment
from dds_server.client.values import Values, read_columns, read_rows, read_values
from dds_server.dialects.form import write_form
from dds_server.errors import DdsError, FormatError, UsageError, explain
from dds_server.formats.esa.ddsheader import TelemetryHeader
from dds_server.model.request import Request

if TYPE_CHECKING:
    import httpx

Progress = Callable[[int, int], None]
"""Is given the octets received so far, and the total."""

_COLUMNS = "application/vnd.dds.columns"
_LONGEST_LIST = 20_000
"""Characters of names that go into an address. More go into a body."""


class Client:
    """A connection to a server, as an account with its login password, or with an API token.

    What is left out comes from $DDS_URL, $DDS_TOKEN, $DDS_ACCOUNT, $DDS_PASSWORD and $DDS_CA_FILE.
    A request that the server refuses raises RequestError; a server that cannot be reached, DdsError.
    """

    def __init__(
        self,
        url: str | None = None,
        account: str | None = None,
        password: str | None = None,
        *,
        token: str | None = None,
        ca_file: str | None = None,
        timeout: float = 120,
    ) -> None:
        import httpx  # reading a response file does not need it

        if not (url := url or os.environ.get("DDS_URL")):
            raise UsageError("give the server's address, or set $DDS_URL")
        if not (account or token):
            account, token = os.environ.get("DDS_ACCOUNT"), os.environ.get("DDS_TOKEN")
        password = os.environ.get("DDS_PASSWORD") if password is None else password
        ca_file = ca_file or os.environ.get("DDS_CA_FILE")
        self._who = account if account and not token else "a token" if token else "nobody"
        self._faults = httpx.HTTPError, httpx.InvalidURL
        self._http = httpx.Client(
            base_url=url.rstrip("/") + "/api/v1",
            auth=(account, password or "") if account and not token else None,
            headers={"Authorization": f"Bearer {token}"} if token else {},
            verify=trusting(ca_file) if ca_file else True,
            timeout=timeout,
        )

    @contextmanager
    def _open(
        self, method: str, path: str, query: dict[str, Any] | None = None, **options: Any
    ) -> Iterator["httpx.Response"]:
        fields = {key: value for key, value in as_fields(query or {}).items() if value is not None}
        params = {
            key: json.dumps(value, default=int) if key == "filter" else str(value) for key, value in fields.items()
        }
        if path == "/parameters/values" and len(params["name"]) > _LONGEST_LIST:
            method, params, options = "POST", {}, options | {"json": params}
        try:
            with self._http.stream(method, path, params=params, **options) as reply:
                if not reply.is_success:
                    reply.read()
                    raise _error_in(reply)
                yield reply
        except self._faults as error:
            cause = "it does not speak TLS; try http://" if "WRONG_VERSION" in str(error) else explain(error)
            raise DdsError(f"{self._http.base_url.host}: {cause}") from None

    def _call(self, method: str, path: str, query: dict[str, Any] | None = None, **options: Any) -> Any:
        with self._open(method, path, query, **options) as reply:
            reply.read()
            return reply.json()

    def _fetched(
        self, path: str, query: dict[str, Any] | None, progress: Progress | None, **options: Any
    ) -> tuple[IO[bytes], "httpx.Headers"]:
        """The whole body in a temporary file, which the caller closes."""
        file = tempfile.TemporaryFile()  # noqa: SIM115
        try:
            with self._open("GET", path, query, **options) as reply:
                length = _length(reply, is_bare_data=(query or {}).get("format") == "dds")
                for chunk in reply.iter_bytes():
                    file.write(chunk)
                    if progress:
                        progress(file.tell(), length or int(reply.headers.get("x-dds-volume", 0)))
            if length not in (None, file.tell()):
                raise DdsError(
                    f"{self._http.base_url.host}: the response was cut: {file.tell()} of {length} octets came"
                )
        except BaseException:
            file.close()
            raise
        file.seek(0)
        return file, reply.headers

    def _download(self, path: str, query: dict[str, Any] | None, progress: Progress | None) -> Response:
        file, headers = self._fetched(path, query, progress)
        notes = json.loads(headers.get("x-dds-notes", "[]"))
        return Response(file, service=services_in(headers.get("x-dds-service")), notes=notes)

    def parameters(
        self,
        names: str | Iterable[str],
        since: Moment = None,
        before: Moment = None,
        *,
        raw: bool = False,
        sample_rate: int | None = None,
        every: str | timedelta | None = None,
        fill: bool = False,
        changes: bool = False,
        progress: Progress | None = None,
    ) -> Values:
        """A mapping of arrays that pandas.DataFrame takes as it is. What the table lacks is raised as a warning.

        A name may be a pattern. With `every`, such as "1h", it has statistics for each interval.
        """
        query = {"name": _listed(names), "since": since, "before": before, "raw": raw, "sample_rate": sample_rate}
        interval = f"PT{every.total_seconds():f}S" if isinstance(every, timedelta) else every
        query |= {"every": interval, "fill": fill or None, "changes": changes or None}
        file, headers = self._fetched("/parameters/values", query, progress, headers={"accept": _COLUMNS})
        with file:
            is_binary = headers.get("content-type") == _COLUMNS  # an earlier release sends CSV
            values = read_columns(file) if is_binary else read_values(file, headers["x-dds-types"])
        values.database = json.loads(f'"{headers["x-dds-database"]}"')
        values.notes = _warn_of_notes(headers)
        return values

    def _listing(self, path: str, query: dict[str, Any]) -> list[dict[str, Any]]:
        file, headers = self._fetched(path, query, None)
        with file:
            rows = list(json.load(file))
        _warn_of_notes(headers, depth=4)
        return rows

    def latest(self, names: str | Iterable[str], before: Moment = None) -> list[dict[str, Any]]:
        """Each parameter's last value at or before a time, however old, with its time, unit and limit state."""
        return self._listing("/parameters/latest", {"name": _listed(names), "before": before})

    def limits(
        self, names: str | Iterable[str] = "*", since: Moment = None, before: Moment = None
    ) -> list[dict[str, Any]]:
        """The spans in which a value was outside its limits."""
        return self._listing("/limits", {"name": _listed(names), "since": since, "before": before})

    def events(
        self,
        source: Sources = "*",
        since: Moment = None,
        before: Moment = None,
        *,
        severity: int | None = None,
        search: str | None = None,
    ) -> list[dict[str, Any]]:
        """The events of this severity and above, with all the words of `search`."""
        query = {"source": source, "since": since, "before": before, "severity": severity, "search": search}
        return self._listing("/events", query)

    def find_parameters(self, search: str = "") -> list[dict[str, Any]]:
        """Those that the account can have, by words of their names or descriptions."""
        return list(self._call("GET", "/parameters", {"search": search}))

    def packets(
        self,
        source: Sources,
        since: Moment = None,
        before: Moment = None,
        *,
        sfdu: bool = False,
        progress: Progress | None = None,
        **filters: Any,
    ) -> Response:
        """A time window, at once. It is kept in a temporary file. `filters` are those of `build_request`."""
        query = {"source": source, "since": since, "before": before, "notes": True} | filters
        query["format"] = "sfdu" if sfdu else "dds"
        return self._download("/packets", query, progress)

    def follow(self, source: Sources, since: Moment = None, **filters: Any) -> Generator[Packet, None, None]:
        """What the archive has from `since` on, then each packet as it comes. Stop by leaving the loop.

        `filters` are `time_field`, `type`, `subtype`, `p1` and `p2`. It raises when the server ends the flow.
        """
        query = {"source": source, "since": since} | filters
        with self._following("/packets", query) as reply:
            yield from _records_in(reply.iter_bytes(), services_in(reply.headers.get("x-dds-service")))

    def follow_parameters(
        self,
        names: str | Iterable[str],
        since: Moment = None,
        *,
        raw: bool = False,
        fill: bool = False,
        changes: bool = False,
        **filters: Any,
    ) -> Generator[dict[str, Any], None, None]:
        """The rows that the archive has from `since` on, then those of each packet as it comes.

        A row has `time` and a value for each name, which is None if it is missing. Notes are raised as warnings.
        """
        query = {"name": _listed(names), "since": since, "raw": raw, "fill": fill or None, "changes": changes or None}
        with self._following("/parameters/values", query | filters, headers={"accept": _COLUMNS}) as reply:
            _warn_of_notes(reply.headers)
            yield from read_rows(io.BufferedReader(_Arriving(reply.iter_bytes())), warnings.warn)

    @contextmanager
    def _following(self, path: str, query: dict[str, Any], **options: Any) -> Iterator["httpx.Response"]:
        """Open a reply that has no end. If it does end, raise the reason, which the request's own record has."""
        import httpx

        timeout = httpx.Timeout(self._http.timeout.connect, read=None)
        with self._open("GET", path, query | {"follow": "true"}, timeout=timeout, **options) as reply:
            with suppress(httpx.HTTPError, FormatError):
                yield reply
            number = reply.headers.get("x-dds-request", "")
        fault = None
        with suppress(DdsError):
            error = self.status(int(number))["error"] if number.isdecimal() else None
            fault = error and RequestError(error["number"], error["message"], error["detail"])
        raise fault or DdsError(f"{self._http.base_url.host}: the flow was cut")

    def submit(self, request: Request | bytes) -> int:
        """Queue a request, or the text of a request file. Returns its ID."""
        body = {"content": request} if isinstance(request, bytes) else {"json": write_form(request)}
        return int(self._call("POST", "/requests", None, **body)["id"])

    def status(self, request_id: int) -> dict[str, Any]:
        return dict(self._call("GET", f"/requests/{request_id}"))

    def wait(self, request_id: int, timeout: float = 7200) -> dict[str, Any]:
        """Its status, once it is delivered. Raises RequestError if it ends otherwise, or TimeoutError."""
        deadline, pause = time.monotonic() + timeout, 0.02
        while (status := self.status(request_id))["state"] in ("queued", "running", "retrying"):
            if time.monotonic() > deadline:
                raise TimeoutError(f"request {request_id} is still {status['state']}")
            time.sleep(pause := min(pause * 1.5, 2))
        if error := status["error"]:
            raise RequestError(error["number"], error["message"], error["detail"])
        if status["state"] != "delivered":
            faults = [attempt["fault"] for attempt in status["attempts"]]
            raise RequestError(None, f"Request {request_id} is {status['state']}.", faults[-1] if faults else "")
        return status

    def download(self, request_id: int, progress: Progress | None = None) -> Response:
        return self._download(f"/requests/{request_id}/response", None, progress)

    def fetch(self, request: Request | bytes, timeout: float = 7200, progress: Progress | None = None) -> Response:
        """Submit, wait and download."""
        return self.download(self.wait(self.submit(request), timeout)["id"], progress)

    def cancel(self, request_id: int) -> None:
        self._call("DELETE", f"/requests/{request_id}")

    def estimate(self, source: Sources, since: Moment = None, before: Moment = None, **filters: Any) -> dict[str, Any]:
        """The count and size that a request would have; the nearest times with data, if it would have none."""
        return dict(self._call("GET", "/estimate", {"source": source, "since": since, "before": before} | filters))

    def catalogue(
        self, source: Sources | None = None, since: Moment = None, before: Moment = None
    ) -> list[dict[str, Any]]:
        return list(self._call("GET", "/catalogue", {"source": source, "since": since, "before": before}))

    def gaps(self, source: Sources, since: Moment = None, before: Moment = None) -> dict[str, Any]:
        return dict(self._call("GET", "/gaps", {"source": source, "since": since, "before": before}))

    def quota(self) -> dict[str, Any]:
        return dict(self._call("GET", "/quota"))

    def __repr__(self) -> str:
        url = self._http.base_url
        return f"<Client: {url.scheme}://{url.netloc.decode()}, as {self._who}>"

    def close(self) -> None:
        self._http.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


class _Arriving(io.RawIOBase):
    """A body as a file."""

    def __init__(self, chunks: Iterator[bytes]) -> None:
        self._chunks = filter(None, chunks)
        self._rest = memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        self._rest = self._rest or memoryview(next(self._chunks, b""))
        size = min(len(buffer), len(self._rest))
        buffer[:size] = self._rest[:size]
        self._rest = self._rest[size:]
        return size


def _listed(names: str | Iterable[str]) -> str:
    return names if isinstance(names, str) else ",".join(names)


def _warn_of_notes(headers: "httpx.Headers", depth: int = 3) -> list[str]:
    """The first note only names the database."""
    notes = list(json.loads(headers["x-dds-notes"])[1:])
    for note in notes:
        warnings.warn(note, stacklevel=depth)
    return notes


def _records_in(chunks: Iterable[bytes], services: Services | None) -> Iterator[Packet]:
    data, size = b"", TelemetryHeader.SIZE
    for chunk in chunks:
        data, at = data + chunk, 0
        while at + size <= len(data):
            header = TelemetryHeader.unpack(data[at : at + size])
            if at + size + header.length > len(data):
                break
            yield Packet(data[at + size : at + size + header.length], header, services)
            at += size + header.length
        data = data[at:]


def _length(reply: "httpx.Response", is_bare_data: bool) -> int | None:
    """What the server itself says that it sends. A proxy may have changed Content-Length to fit what it got."""
    names = ["x-dds-length", *["x-dds-volume"] * is_bare_data]
    names += ["content-length"] * ("content-encoding" not in reply.headers)
    return next((int(reply.headers[name]) for name in names if name in reply.headers), None)


def _error_in(reply: "httpx.Response") -> RequestError:
    try:
        error = reply.json()["error"]
        return RequestError(error["number"], error["message"], error["detail"])
    except (ValueError, KeyError, TypeError):
        return RequestError(None, f"HTTP {reply.status_code} {reply.reason_phrase}", "is this a DDS server's address?")

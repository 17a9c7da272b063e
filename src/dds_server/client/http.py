"""The calls of the HTTP API."""

import json
import os
import re
import time
import warnings
from collections.abc import Callable, Generator, Iterable
from datetime import timedelta
from typing import TYPE_CHECKING, Any, Self

from dds_server.client.following import Reconnecting, as_file, following, packets_in
from dds_server.client.headers import services_in
from dds_server.client.requests import Sources, source_text
from dds_server.client.responses import Packet, RequestError, Response
from dds_server.client.times import Moment
from dds_server.client.values import Values, read_columns, read_rows, read_values
from dds_server.dialects.form import write_form
from dds_server.errors import UsageError
from dds_server.model.request import Request

if TYPE_CHECKING:
    import httpx

Progress = Callable[[int, int], None]
"""Is given the octets received so far, and the total."""

_COLUMNS = "application/vnd.dds.columns"
_APIDS = re.compile(r"[\d, -]+")
_NOTES_UNKNOWN = "'notes' is no field of a request"
"""The words with which a server of the first release refuses to name a window's gaps."""

# Seconds between two questions for a request's state. The pause grows by half each time.
_FIRST_PAUSE = 0.02
_LONGEST_PAUSE = 2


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
        from dds_server.client.exchange import Exchange  # it loads httpx, which reading a response file does not need

        url = url or os.environ.get("DDS_URL")
        if not url:
            raise UsageError("give the server's address, or set $DDS_URL")
        if not (account or token):
            account = os.environ.get("DDS_ACCOUNT")
            token = os.environ.get("DDS_TOKEN")
        if password is None:
            password = os.environ.get("DDS_PASSWORD")
        ca_file = ca_file or os.environ.get("DDS_CA_FILE")
        login = None
        if token:
            self._who = "a token"
        elif account:
            self._who = account
            login = (account, password or "")
        else:
            self._who = "nobody"
        self._exchange = Exchange(url, login, token, ca_file, timeout)

    def _download(self, path: str, query: dict[str, Any] | None, progress: Progress | None) -> Response:
        file, headers = self._exchange.fetch(path, query, progress)
        notes = json.loads(headers.get("x-dds-notes", "[]"))
        count = None
        counts_packets = query and _APIDS.fullmatch(query["source"])  # for another source it may count files
        if counts_packets and "x-dds-count" in headers:
            count = int(headers["x-dds-count"])
        services = services_in(headers.get("x-dds-service"))
        return Response(file, service=services, notes=notes, count=count)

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
        """Fetch a table of values, as a mapping of arrays that pandas.DataFrame takes as it is.

        A name may be a pattern. With `every`, such as "1h", the table has statistics for each interval.
        What the table lacks is raised as a warning.
        """
        if isinstance(every, timedelta):
            every = f"PT{every.total_seconds():f}S"
        query = {"name": _listed(names), "since": since, "before": before, "raw": raw, "sample_rate": sample_rate}
        query |= {"every": every, "fill": fill or None, "changes": changes or None}
        file, headers = self._exchange.fetch("/parameters/values", query, progress, headers={"accept": _COLUMNS})
        with file:
            if headers.get("content-type") == _COLUMNS:
                values = read_columns(file)
            else:  # an earlier release sends CSV
                values = read_values(file, headers["x-dds-types"])
        values.database = json.loads(f'"{headers["x-dds-database"]}"')  # it is escaped as in a string of JSON
        values.notes = _warn_of_notes(headers)
        return values

    def _listing(self, path: str, query: dict[str, Any]) -> list[dict[str, Any]]:
        file, headers = self._exchange.fetch(path, query, None)
        with file:
            rows = list(json.load(file))
        _warn_of_notes(headers, depth=4)
        return rows

    def latest(self, names: str | Iterable[str], before: Moment = None) -> list[dict[str, Any]]:
        """List each parameter's last value at or before a time, however old, with its time, unit and limit state."""
        return self._listing("/parameters/latest", {"name": _listed(names), "before": before})

    def limits(
        self, names: str | Iterable[str] = "*", since: Moment = None, before: Moment = None
    ) -> list[dict[str, Any]]:
        """List the spans in which a value was outside its limits."""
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
        """List the events of this severity and above that have all the words of `search`."""
        query = {"source": source, "since": since, "before": before, "severity": severity, "search": search}
        return self._listing("/events", query)

    def find_parameters(self, search: str = "") -> list[dict[str, Any]]:
        """Find the parameters that the account can have, by words of their names or descriptions."""
        return list(self._exchange.call("GET", "/parameters", {"search": search}))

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
        """Fetch a time window at once, into a temporary file. `filters` are those of `build_request`."""
        query = {"source": source_text(source), "since": since, "before": before, "notes": True} | filters
        query["format"] = "sfdu" if sfdu else "dds"
        try:
            return self._download("/packets", query, progress)
        except RequestError as error:
            if error.detail != _NOTES_UNKNOWN:
                raise
        return self._download("/packets", query | {"notes": None}, progress)

    def follow(
        self, source: Sources, since: Moment = None, *, reconnect: bool = False, **filters: Any
    ) -> Generator[Packet, None, None]:
        """Give what the archive has from `since` on, then each packet as it comes. Stop by leaving the loop.

        `filters` are `time_field`, `type`, `subtype`, `p1` and `p2`. It raises when the server ends the flow.
        With `reconnect` it outlasts a cut connection or a restart, with no hole and no repeat, or else raises.
        """
        query = {"source": source, "since": since} | filters
        if reconnect:
            yield from Reconnecting(self._exchange, query).packets()
            return
        with following(self._exchange, "/packets", query) as reply:
            yield from packets_in(reply.iter_bytes(), services_in(reply.headers.get("x-dds-service")))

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
        """Give the rows that the archive has from `since` on, then those of each packet as it comes.

        A row has `time` and a value for each name, which is None if it is missing. Notes are raised as warnings.
        """
        query = {"name": _listed(names), "since": since, "raw": raw, "fill": fill or None, "changes": changes or None}
        with following(self._exchange, "/parameters/values", query | filters, headers={"accept": _COLUMNS}) as reply:
            _warn_of_notes(reply.headers)
            yield from read_rows(as_file(reply), warnings.warn)

    def submit(self, request: Request | bytes) -> int:
        """Queue a request, or the text of a request file, and return its ID."""
        if isinstance(request, bytes):
            queued = self._exchange.call("POST", "/requests", content=request)
        else:
            queued = self._exchange.call("POST", "/requests", json=write_form(request))
        return int(queued["id"])

    def status(self, request_id: int) -> dict[str, Any]:
        """Return a request's state, error and delivery attempts."""
        return dict(self._exchange.call("GET", f"/requests/{request_id}"))

    def wait(self, request_id: int, timeout: float = 7200) -> dict[str, Any]:
        """Return a request's status once it is delivered. Raises RequestError if it ends otherwise, or TimeoutError."""
        deadline = time.monotonic() + timeout
        pause = _FIRST_PAUSE
        status = self.status(request_id)
        while status["state"] in ("queued", "running", "retrying"):
            if time.monotonic() > deadline:
                raise TimeoutError(f"request {request_id} is still {status['state']}")
            pause = min(pause * 1.5, _LONGEST_PAUSE)
            time.sleep(pause)
            status = self.status(request_id)
        if error := status["error"]:
            raise RequestError(error["number"], error["message"], error["detail"])
        if status["state"] != "delivered":
            attempts = status["attempts"]
            last_fault = attempts[-1]["fault"] if attempts else ""
            raise RequestError(None, f"Request {request_id} is {status['state']}.", last_fault)
        return status

    def download(self, request_id: int, progress: Progress | None = None) -> Response:
        """Fetch a delivered request's response into a temporary file."""
        return self._download(f"/requests/{request_id}/response", None, progress)

    def fetch(self, request: Request | bytes, timeout: float = 7200, progress: Progress | None = None) -> Response:
        """Submit, wait and download."""
        request_id = self.submit(request)
        status = self.wait(request_id, timeout)
        return self.download(status["id"], progress)

    def cancel(self, request_id: int) -> None:
        """Cancel a request that is not yet answered."""
        self._exchange.call("DELETE", f"/requests/{request_id}")

    def estimate(self, source: Sources, since: Moment = None, before: Moment = None, **filters: Any) -> dict[str, Any]:
        """Return the count and size that a request would have, and the nearest times with data if it has none."""
        query = {"source": source, "since": since, "before": before} | filters
        return dict(self._exchange.call("GET", "/estimate", query))

    def catalogue(
        self, source: Sources | None = None, since: Moment = None, before: Moment = None
    ) -> list[dict[str, Any]]:
        """List what the archive holds, of one source or of all."""
        return list(self._exchange.call("GET", "/catalogue", {"source": source, "since": since, "before": before}))

    def gaps(self, source: Sources, since: Moment = None, before: Moment = None) -> dict[str, Any]:
        """Return the holes in the sequence counts, and the completeness in percent."""
        return dict(self._exchange.call("GET", "/gaps", {"source": source, "since": since, "before": before}))

    def quota(self) -> dict[str, Any]:
        """Return today's quota and use, in octets."""
        return dict(self._exchange.call("GET", "/quota"))

    def __repr__(self) -> str:
        url = self._exchange.url
        return f"<Client: {url.scheme}://{url.netloc.decode()}, as {self._who}>"

    def close(self) -> None:
        self._exchange.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


def _listed(names: str | Iterable[str]) -> str:
    return names if isinstance(names, str) else ",".join(names)


def _warn_of_notes(headers: "httpx.Headers", depth: int = 3) -> list[str]:
    """Raise a reply's notes as warnings, and return them. The first is left out, since it only names the database."""
    notes = list(json.loads(headers["x-dds-notes"])[1:])
    for note in notes:
        warnings.warn(note, stacklevel=depth)
    return notes

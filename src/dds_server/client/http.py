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
_OF_THE_FIRST_RELEASE = "'notes' is no field of a request"
"""How that release refuses to name a window's gaps."""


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

        if not (url := url or os.environ.get("DDS_URL")):
            raise UsageError("give the server's address, or set $DDS_URL")
        if not (account or token):
            account, token = os.environ.get("DDS_ACCOUNT"), os.environ.get("DDS_TOKEN")
        password = os.environ.get("DDS_PASSWORD") if password is None else password
        ca_file = ca_file or os.environ.get("DDS_CA_FILE")
        self._who = account if account and not token else "a token" if token else "nobody"
        login = (account, password or "") if account and not token else None
        self._exchange = Exchange(url, login, token, ca_file, timeout)

    def _download(self, path: str, query: dict[str, Any] | None, progress: Progress | None) -> Response:
        file, headers = self._exchange.fetch(path, query, progress)
        notes = json.loads(headers.get("x-dds-notes", "[]"))
        counts_packets = query and _APIDS.fullmatch(query["source"])  # for another source it may count files
        count = int(headers["x-dds-count"]) if counts_packets and "x-dds-count" in headers else None
        return Response(file, service=services_in(headers.get("x-dds-service")), notes=notes, count=count)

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
        file, headers = self._exchange.fetch("/parameters/values", query, progress, headers={"accept": _COLUMNS})
        with file:
            is_binary = headers.get("content-type") == _COLUMNS  # an earlier release sends CSV
            values = read_columns(file) if is_binary else read_values(file, headers["x-dds-types"])
        values.database = json.loads(f'"{headers["x-dds-database"]}"')
        values.notes = _warn_of_notes(headers)
        return values

    def _listing(self, path: str, query: dict[str, Any]) -> list[dict[str, Any]]:
        file, headers = self._exchange.fetch(path, query, None)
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
        """A time window, at once. It is kept in a temporary file. `filters` are those of `build_request`."""
        query = {"source": source_text(source), "since": since, "before": before, "notes": True} | filters
        query["format"] = "sfdu" if sfdu else "dds"
        try:
            return self._download("/packets", query, progress)
        except RequestError as error:
            if error.detail != _OF_THE_FIRST_RELEASE:
                raise
        return self._download("/packets", query | {"notes": None}, progress)

    def follow(
        self, source: Sources, since: Moment = None, *, reconnect: bool = False, **filters: Any
    ) -> Generator[Packet, None, None]:
        """What the archive has from `since` on, then each packet as it comes. Stop by leaving the loop.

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
        """The rows that the archive has from `since` on, then those of each packet as it comes.

        A row has `time` and a value for each name, which is None if it is missing. Notes are raised as warnings.
        """
        query = {"name": _listed(names), "since": since, "raw": raw, "fill": fill or None, "changes": changes or None}
        with following(self._exchange, "/parameters/values", query | filters, headers={"accept": _COLUMNS}) as reply:
            _warn_of_notes(reply.headers)
            yield from read_rows(as_file(reply), warnings.warn)

    def submit(self, request: Request | bytes) -> int:
        """Queue a request, or the text of a request file. Returns its ID."""
        body = {"content": request} if isinstance(request, bytes) else {"json": write_form(request)}
        return int(self._exchange.call("POST", "/requests", None, **body)["id"])

    def status(self, request_id: int) -> dict[str, Any]:
        return dict(self._exchange.call("GET", f"/requests/{request_id}"))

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
        self._exchange.call("DELETE", f"/requests/{request_id}")

    def estimate(self, source: Sources, since: Moment = None, before: Moment = None, **filters: Any) -> dict[str, Any]:
        """The count and size that a request would have; the nearest times with data, if it would have none."""
        return dict(
            self._exchange.call("GET", "/estimate", {"source": source, "since": since, "before": before} | filters)
        )

    def catalogue(
        self, source: Sources | None = None, since: Moment = None, before: Moment = None
    ) -> list[dict[str, Any]]:
        return list(self._exchange.call("GET", "/catalogue", {"source": source, "since": since, "before": before}))

    def gaps(self, source: Sources, since: Moment = None, before: Moment = None) -> dict[str, Any]:
        return dict(self._exchange.call("GET", "/gaps", {"source": source, "since": since, "before": before}))

    def quota(self) -> dict[str, Any]:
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
    """The first note only names the database."""
    notes = list(json.loads(headers["x-dds-notes"])[1:])
    for note in notes:
        warnings.warn(note, stacklevel=depth)
    return notes

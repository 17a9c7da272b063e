"""What a request must satisfy. Applied when it arrives and again when it is served."""

import posixpath
from dataclasses import replace
from importlib.util import find_spec

from dds_server.config.loading import Config
from dds_server.config.settings import Account
from dds_server.config.sources import ANY
from dds_server.config.values import parse_apids
from dds_server.dialects import dialect
from dds_server.formats.text import format_numbers, list_numbers
from dds_server.formats.times import format_time
from dds_server.model import filters
from dds_server.model.filters import TIME_FIELDS, WINDOW_FIELDS, Compare
from dds_server.model.refusal import Reason, Refusal
from dds_server.model.request import PLAIN, Destination, Form, Request
from dds_server.model.source import APIDS, EVENTS, FILTERS, LATEST_VALUES, PARAMETERS, Kind, Source


def check_service(config: Config, account: Account) -> None:
    """Raise a Refusal if the account is disabled, or the server is in maintenance."""
    if not account.enabled:
        raise Refusal(Reason.DISABLED, "the account is disabled; ask the operator")
    if config.settings.server.maintenance:
        raise Refusal(Reason.UNAVAILABLE, "the server is in maintenance")


def check_destination(account: Account, destination: Destination) -> tuple[str, Destination]:
    """Check a destination. Return its target's configured name, and itself relative to that target's folder."""
    name, target = account.target(destination.target)
    root = target.folder.rstrip("/") + "/"
    if target.folder.startswith("/") and (destination.directory + "/").startswith(root):
        destination = replace(destination, directory=destination.directory[len(root) :])
    destination.check()
    return name, replace(destination, directory=posixpath.join("", *destination.folders))


def check_request(config: Config, account: Account, request: Request, now: int) -> Source:
    """Return a request's source, or raise its Refusal. A source of parameters has only the granted packets."""
    source = config.sources.of_request(request)
    if source.kind == Kind.PARAMETERS:
        _check_parameters(config, request, source)
    elif request.shape != PLAIN:
        detail = f"an interval, Parquet and the like are for parameters, not for {source.data_type} data"
        raise Refusal(Reason.MALFORMED, detail, "data_type")
    elif request.raw:
        raise Refusal(Reason.MALFORMED, f"raw values are of parameters, not of {source.data_type} data", "raw")
    check_filters(request, source)
    _check_window(filters.anchor(request.filter, now))
    if _is_catalogue(request, source):
        return source
    source = check_grant(config, account, request)
    if request.edds and not holds_packets(source):
        raise Refusal(Reason.WRONG_COMBINATION, f"EDDS XML is for space packets, which {source.label} does not hold")
    has_records = source.kind in (Kind.RECORDS, Kind.COMMANDS) and source.form == "records"
    if request.bare and not has_records:
        raise Refusal(Reason.WRONG_COMBINATION, f"{source.label} has no packets that could come bare", "format")
    if request.bare and (request.envelope or request.edds):
        raise Refusal(Reason.MALFORMED, "bare packets come in no SFDU and no XML; set SFDUrequired to false", "format")
    if source.kind == Kind.RECORDS and not source.streams:
        detail = f"the profile lists no APIDs for {source.name} ({source.title}); ask the operator"
        raise Refusal(Reason.UNKNOWN_SOURCE, detail, "source")
    return source


def _is_catalogue(request: Request, source: Source) -> bool:
    return request.catalogue or source.kind == Kind.CATALOGUE


def check_filters(request: Request, source: Source) -> None:
    """Raise a Refusal if the request selects by something that its kind of source does not have."""
    allowed = FILTERS[source.kind]
    if _is_catalogue(request, source):
        allowed = allowed | WINDOW_FIELDS
    misplaced = filters.fields(request.filter) - allowed
    if misplaced:
        field = min(misplaced)
        keyword = dialect(request.dialect).keyword(field)
        raise Refusal(Reason.MALFORMED, f"{keyword} does not apply to {source.data_type} data", field.value)
    if source.kind == Kind.FILES and request.sample_rate not in (None, 1):
        raise Refusal(Reason.MALFORMED, f"SampleRate does not apply to {source.data_type} data", "sample_rate")


def _check_parameters(config: Config, request: Request, source: Source) -> None:
    from dds_server.config.parametersources import named_in, periods_of

    if request.catalogue:
        detail = f"parameters have no catalogue; ask for that of their packets, APID {format_numbers(source.streams)}"
        raise Refusal(Reason.WRONG_COMBINATION, detail, "catalogue")
    _check_shape(request, source)
    if source.data_type == PARAMETERS and not request.dataset:
        named_in(periods_of(config.profile), source.name, request.raw)


def _check_shape(request: Request, source: Source) -> None:
    """Raise a Refusal if the options of a request for parameters do not suit its data type, or each other."""
    shape = request.shape
    data_type = source.data_type
    is_binary = shape.form in (Form.PARQUET, Form.COLUMNS)
    options = (
        ("every", shape.every, PARAMETERS),
        ("fill", shape.fill, PARAMETERS),
        ("changes", shape.changes, PARAMETERS),
        ("raw", request.raw, PARAMETERS),
        ("parquet", is_binary, PARAMETERS),
        ("sample_rate", request.sample_rate not in (None, 1), PARAMETERS),
        ("severity", shape.severity, EVENTS),
        ("search", shape.search, EVENTS),
    )
    for name, is_given, its_type in options:
        if is_given and data_type != its_type:
            raise Refusal(Reason.MALFORMED, f"{name} is for the data type {its_type}, not for {data_type}", name)
    if shape.every and (shape.fill or shape.changes):
        raise Refusal(Reason.MALFORMED, "statistics are of the samples themselves, so they take no fill or changes")
    if is_binary and request.volume is not None:
        raise Refusal(Reason.MALFORMED, "only CSV can stop at a volume", "volume")
    if data_type == LATEST_VALUES and not filters.is_window(request.filter):
        raise Refusal(Reason.MALFORMED, "latest values are chosen by the packets' time alone", "filter")
    if shape.form == Form.PARQUET and not find_spec("pyarrow"):
        detail = "Parquet needs pyarrow on the server: pip install 'dds-server[parquet]'"
        raise Refusal(Reason.NOT_SERVED, detail, "parquet")


def holds_packets(source: Source) -> bool:
    """Say whether any of a source's records are space packets."""
    return source.kind == Kind.RECORDS and any(stream in APIDS for stream in source.streams)


def apids_told_of(config: Config, request: Request, source: Source) -> str | None:
    """List the APIDs that an answer about parameters draws on. Its request does not say, since grants shape it."""
    if source.kind != Kind.PARAMETERS:
        return None
    if source.data_type == EVENTS:  # their values may be worked out from any APID that is granted
        return list_numbers(source.granted or source.streams)
    from dds_server.config.parametersources import apids_of_inputs

    return list_numbers(apids_of_inputs(config.profile, source, request.dataset).union(source.streams))


def check_right(config: Config, account_name: str, request: Request, apids: str | None = None) -> Source:
    """Check that an account may still have what was planned for it, under the configuration of this moment.

    `apids` are those that the planned answer tells of.
    """
    account = config.account(account_name)
    if account is None or not account.enabled:
        raise Refusal(Reason.DISABLED, "the account is disabled; ask the operator")
    source = check_grant(config, account, request)
    if apids:
        withdrawn = set(parse_apids(apids)) - config.sources.granted_apids(account.sources)
        if withdrawn:
            raise Refusal(Reason.NO_ACCESS, f"the account is no longer granted APID {format_numbers(withdrawn)}")
    return source


def check_grant(config: Config, account: Account, request: Request) -> Source:
    """Return a request's source as far as the account is granted it, or raise a Refusal. Catalogues need no grant."""
    source = config.sources.of_request(request)
    if _is_catalogue(request, source):
        return source
    if source.data_type == EVENTS and source.kind == Kind.PARAMETERS:
        return _granted_events(config, account, source)
    if source.kind == Kind.PARAMETERS:
        from dds_server.config.parametersources import within_grants

        return within_grants(config.profile, source, config.sources.granted_apids(account.sources), request.dataset)
    if not config.sources.allows(account.sources, source):
        granted = ", ".join(account.sources) or "no packets"
        raise Refusal(Reason.NO_ACCESS, f"the account is granted {granted}, not {source.label}", "source")
    is_scheduled = request.arrivals is not None  # only a schedule selects by ingests
    is_forwarded = source.kind == Kind.FILES and source.forward and is_scheduled
    if not (source.online or is_forwarded):
        raise Refusal(Reason.NO_ACCESS, f"{source.label} is not available on line; ask the operator", "source")
    return source


def _granted_events(config: Config, account: Account, source: Source) -> Source:
    """Narrow a source of events to the granted APIDs if it is `*`. Any other must be granted whole."""
    granted = config.sources.granted_apids(account.sources)
    streams = tuple(apid for apid in source.streams if apid in granted)
    if not streams or (source.name != ANY and streams != source.streams):
        detail = f"the account is granted {', '.join(account.sources) or 'no packets'}, not {source.label}"
        raise Refusal(Reason.NO_ACCESS, detail, "source")
    return replace(source, streams=streams, granted=frozenset(granted))


def _check_window(tree: filters.Filter | None) -> None:
    """Raise a Refusal if a window starts after its end."""
    limits = [part for part in filters.conjuncts(tree) if isinstance(part, Compare) and part.field in TIME_FIELDS]
    for field in {leaf.field for leaf in limits}:
        starts = [int(leaf.value) for leaf in limits if leaf.field == field and ">" in leaf.operator]
        ends = [int(leaf.value) for leaf in limits if leaf.field == field and "<" in leaf.operator]
        if starts and ends and max(starts) > min(ends):
            detail = f"the start, {format_time(max(starts))}, is after the end, {format_time(min(ends))}"
            raise Refusal(Reason.START_AFTER_END, detail, "before")

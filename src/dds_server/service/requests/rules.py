"""What a request must satisfy. Applied when it arrives and again when its turn comes."""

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
    if not account.enabled:
        raise Refusal(Reason.DISABLED, "the account is disabled; ask the operator")
    if config.settings.server.maintenance:
        raise Refusal(Reason.UNAVAILABLE, "the server is in maintenance")


def check_destination(account: Account, destination: Destination) -> tuple[str, Destination]:
    """The target's configured name, and the destination relative to its folder."""
    name, target = account.target(destination.target)
    root = target.folder.rstrip("/") + "/"
    if target.folder.startswith("/") and (destination.directory + "/").startswith(root):
        destination = replace(destination, directory=destination.directory[len(root) :])
    destination.check()
    return name, replace(destination, directory=posixpath.join("", *destination.folders))


def check_request(config: Config, account: Account, request: Request, now: int) -> Source:
    """Of parameters, the source that it gives has only the packets that the account is granted."""
    source = config.sources.of_request(request)
    is_catalogue = request.catalogue or source.kind == Kind.CATALOGUE
    if source.kind == Kind.PARAMETERS:
        _check_parameters(config, request, source)
    elif request.shape != PLAIN:
        detail = f"an interval, Parquet and the like are for parameters, not for {source.data_type} data"
        raise Refusal(Reason.MALFORMED, detail, "data_type")
    elif request.raw:
        raise Refusal(Reason.MALFORMED, f"raw values are of parameters, not of {source.data_type} data", "raw")
    check_filters(request, source)
    _check_window(filters.anchor(request.filter, now))
    if is_catalogue:
        return source
    source = check_grant(config, account, request)
    if request.edds and not holds_packets(source):
        raise Refusal(Reason.WRONG_COMBINATION, f"EDDS XML is for space packets, which {source.label} does not hold")
    if request.bare and (source.kind not in (Kind.RECORDS, Kind.COMMANDS) or source.form != "records"):
        raise Refusal(Reason.WRONG_COMBINATION, f"{source.label} has no packets that could come bare", "format")
    if request.bare and (request.envelope or request.edds):
        raise Refusal(Reason.MALFORMED, "bare packets come in no SFDU and no XML; set SFDUrequired to false", "format")
    if source.kind == Kind.RECORDS and not source.streams:
        detail = f"the profile lists no APIDs for {source.name} ({source.title}); ask the operator"
        raise Refusal(Reason.UNKNOWN_SOURCE, detail, "source")
    return source


def check_filters(request: Request, source: Source) -> None:
    is_catalogue = request.catalogue or source.kind == Kind.CATALOGUE
    allowed = FILTERS[source.kind] | (WINDOW_FIELDS if is_catalogue else frozenset())
    for field in sorted(filters.fields(request.filter) - allowed):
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
    shape, data_type = request.shape, source.data_type
    is_binary = shape.form in (Form.PARQUET, Form.COLUMNS)
    of_tables = {"every": shape.every, "fill": shape.fill, "changes": shape.changes, "raw": request.raw}
    of_tables |= {"parquet": is_binary, "sample_rate": request.sample_rate not in (None, 1)}
    for its_type, options in ((PARAMETERS, of_tables), (EVENTS, {"severity": shape.severity, "search": shape.search})):
        for name in (name for name, value in options.items() if value and data_type != its_type):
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
    if apids and (withdrawn := set(parse_apids(apids)) - config.sources.granted_apids(account.sources)):
        raise Refusal(Reason.NO_ACCESS, f"the account is no longer granted APID {format_numbers(withdrawn)}")
    return source


def check_grant(config: Config, account: Account, request: Request) -> Source:
    source = config.sources.of_request(request)
    if request.catalogue or source.kind == Kind.CATALOGUE:
        return source
    if source.data_type == EVENTS and source.kind == Kind.PARAMETERS:
        return _granted_events(config, account, source)
    if source.kind == Kind.PARAMETERS:
        from dds_server.config.parametersources import within_grants

        return within_grants(config.profile, source, config.sources.granted_apids(account.sources), request.dataset)
    if not config.sources.allows(account.sources, source):
        granted = ", ".join(account.sources) or "no packets"
        raise Refusal(Reason.NO_ACCESS, f"the account is granted {granted}, not {source.label}", "source")
    is_forwarded = (
        source.kind == Kind.FILES and source.forward and request.arrivals is not None
    )  # only a schedule's has
    if not (source.online or is_forwarded):
        raise Refusal(Reason.NO_ACCESS, f"{source.label} is not available on line; ask the operator", "source")
    return source


def _granted_events(config: Config, account: Account, source: Source) -> Source:
    """* stands for all the APIDs that the account is granted."""
    granted = config.sources.granted_apids(account.sources)
    streams = tuple(apid for apid in source.streams if apid in granted)
    if not streams or (source.name != ANY and streams != source.streams):
        detail = f"the account is granted {', '.join(account.sources) or 'no packets'}, not {source.label}"
        raise Refusal(Reason.NO_ACCESS, detail, "source")
    return replace(source, streams=streams, granted=frozenset(granted))


def _check_window(tree: filters.Filter | None) -> None:
    limits = [part for part in filters.conjuncts(tree) if isinstance(part, Compare) and part.field in TIME_FIELDS]
    for field in {leaf.field for leaf in limits}:
        starts = [int(leaf.value) for leaf in limits if leaf.field == field and ">" in leaf.operator]
        ends = [int(leaf.value) for leaf in limits if leaf.field == field and "<" in leaf.operator]
        if starts and ends and max(starts) > min(ends):
            detail = f"the start, {format_time(max(starts))}, is after the end, {format_time(min(ends))}"
            raise Refusal(Reason.START_AFTER_END, detail, "before")

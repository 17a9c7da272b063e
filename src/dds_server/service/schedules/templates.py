"""What a schedule asks for, and whether it makes sense."""

from dataclasses import replace

from dds_server.config.loading import Config
from dds_server.config.settings import NEW, SINCE_LAST, Account, Schedule
from dds_server.config.sources import ANY, AUXILIARY
from dds_server.dialects import dialect
from dds_server.dialects.edos.naming import as_data_set
from dds_server.dialects.edos.ratebuffered import as_rate_buffered
from dds_server.errors import ConfigError, explain
from dds_server.formats.times import format_compact
from dds_server.model import filters
from dds_server.model.refusal import Reason, Refusal
from dds_server.model.request import MAX_REQUEST_SIZE, Destination, Request
from dds_server.model.source import MAIN_TIME, Kind, Source
from dds_server.service.requests import rules

_KINDS = ("request", "forward", "data_set", "rate_buffered", "volumes")
"""The keys of which a schedule has one, to say what it does."""
_MOST_RIVALS = 10
"""A data set's name has one digit to tell apart the schedules for the same APIDs."""


def _wrong(detail: str) -> Refusal:
    return Refusal(Reason.MALFORMED, detail)


def forwarded(config: Config, schedule: Schedule) -> list[str]:
    """Name the sources whose new files a schedule sends on."""
    if ANY in schedule.forward:
        return [source.name for source in config.sources.named if source.kind == Kind.FILES and source.forward]
    sources = [config.sources.resolve(AUXILIARY, name) for name in schedule.forward]
    for source in sources:
        if source.kind != Kind.FILES or not source.forward:
            raise _wrong(f"{source.name} is not forwarded on this mission")
    return [source.name for source in sources]


def source_of(config: Config, request: Request) -> Source:
    return config.sources.of_request(request)


def _templates(config: Config, schedule: Schedule, nominal: int) -> list[Request]:
    """Read the requests in a schedule's file. Raises a Refusal if they do not suit a schedule."""
    assert schedule.request
    with schedule.request.open("rb") as file:
        data = file.read(MAX_REQUEST_SIZE + 1)
    account = config.account_name(schedule.account or "")
    submissions = dialect(config.profile.dialect).parse(data, schedule.request.name, config, account, nominal)
    for submission in submissions:
        if submission.refusal:
            raise submission.refusal
        if submission.request.destination is None:
            raise _wrong("a schedule delivers to a target, so its request needs <FTP>")
        if submission.account and config.account_name(submission.account) != account:
            raise _wrong(f"it is a request of {submission.account}, not of {account}")
    if schedule.window == NEW and (len(submissions) != 1 or submissions[0].request.volume):
        raise _wrong('window = "new" needs a request for one file with no volume limit, or data would be skipped')
    return [submission.request for submission in submissions]


def _window(schedule: Schedule, nominal: int, since: int | None) -> tuple[int, int] | None:
    if schedule.window == SINCE_LAST:
        start = nominal if since is None else since
        return start, nominal
    if isinstance(schedule.window, tuple):
        return nominal + schedule.window[0], nominal + schedule.window[1]
    return None


def _data_set(config: Config, schedule: Schedule, nominal: int, window: tuple[int, int] | None) -> Request:
    """Make the request for a data set, which is named for its nominal time and its place among its rivals."""
    source = config.sources.find(",".join(schedule.data_set))
    tree = filters.window(*window) if window else None
    destination = Destination("", schedule.directory, schedule.target)
    request = Request("", source.data_type, source.name, filter=tree, destination=destination)
    rivals = [
        other
        for _, other in sorted(config.settings.schedules.items())
        if other.data_set and config.sources.find(",".join(other.data_set)).streams == source.streams
    ]
    if len(rivals) > _MOST_RIVALS:
        raise _wrong("a set's name can tell ten schedules for the same APIDs apart, and there are more")
    digit = next(index for index, other in enumerate(rivals) if other is schedule)
    return as_data_set(request, source, config.profile, nominal, digit)


def for_contact(config: Config, schedule: Schedule, contact: int, ingests: tuple[int, int]) -> Request:
    """Make the request for a contact's rate-buffered files. `ingests` are the numbers of its first and last ingest."""
    source = config.sources.of_packets(schedule.rate_buffered)
    destination = Destination("", schedule.directory, schedule.target)
    request = Request("", source.data_type, source.name, destination=destination)
    return as_rate_buffered(request, contact, ingests, contact)


def firing(config: Config, schedule: Schedule, nominal: int, since: int | None = None) -> list[Request]:
    """Make the requests for one nominal time, with the window added to their filter. "since-last" starts at `since`."""
    window = _window(schedule, nominal, since)
    if schedule.data_set:
        return [_data_set(config, schedule, nominal, window)]
    found = []
    for request in _templates(config, schedule, nominal):
        tree = filters.anchor(request.filter, nominal)
        if window:
            field = MAIN_TIME[source_of(config, request).kind]
            tree = filters.all_of(tree, filters.window(*window, field))
        destination = request.destination or Destination("")
        destination = replace(
            destination,
            filename=_stamped(destination.filename, nominal),
            target=schedule.target or destination.target,
            directory=schedule.directory or destination.directory,
        )
        found.append(replace(request, filter=tree, earliest_start=None, destination=destination))
    return found


def _stamped(filename: str, nominal: int) -> str:
    """Put a time into a file's name, before its extension."""
    stem, _, extension = filename.rpartition(".")
    stamp = format_compact(nominal)
    if stem:
        return f"{stem}_{stamp}.{extension}"
    return f"{filename}_{stamp}"


def check_schedules(config: Config) -> None:
    """Raise a ConfigError that names each schedule whose request or target is wrong."""
    faults = []
    for name, schedule in config.settings.schedules.items():
        key = next(key for key in _KINDS if getattr(schedule, key))
        account = config.account(config.account_name(schedule.account or ""))
        if not account:
            continue
        try:
            _check(config, schedule, account)
        except (Refusal, OSError) as error:
            faults.append(f"{config.path}: schedules.{name}.{key}: {explain(error)}")
    if faults:
        raise ConfigError(*faults)


def _check(config: Config, schedule: Schedule, account: Account) -> None:
    """Raise the Refusal that a schedule's firing would get for its sources or its destination."""
    if schedule.forward:
        forwarded(config, schedule)
        rules.check_destination(account, Destination("file", schedule.directory, schedule.target))
    elif schedule.rate_buffered:
        config.sources.of_packets(schedule.rate_buffered)
        rules.check_destination(account, Destination("file", schedule.directory, schedule.target))
    elif not schedule.volumes:
        for request in firing(config, schedule, schedule.start):
            rules.check_destination(account, request.destination or Destination(""))

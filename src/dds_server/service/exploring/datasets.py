"""The kinds of packet that an account can have, as HAPI's datasets."""

import logging
import threading
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

from sqlalchemy.exc import DBAPIError

from dds_server.archive.query.census import Census, Memory, UnfinishedError
from dds_server.archive.query.recent import up_to_date
from dds_server.config.loading import Config
from dds_server.config.parametersources import dataset_columns, datasets_named, periods_of, why_withheld
from dds_server.config.settings import Account
from dds_server.errors import DdsError, explain
from dds_server.formats.times import SECOND, format_seconds
from dds_server.model.refusal import Reason, Refusal
from dds_server.parameters.csvtable import TIME_LENGTH
from dds_server.parameters.hapi import TIME_NAME, Form, forms_of
from dds_server.parameters.model import Layout, Parameter
from dds_server.parameters.periods import Periods, decoded
from dds_server.parameters.plans import Plan
from dds_server.service.core import Service

PATIENCE = 20.0
"""Seconds for which a caller waits while the archive is searched. The search then goes on without it."""

_UNKNOWN = " (cannot be read: a damaged file of the archive may hold it)"
_TIME = {"name": TIME_NAME, "type": "isotime", "units": "UTC", "fill": None, "length": TIME_LENGTH}

_Found = TypeVar("_Found")

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class _Dataset:
    """A dataset, with only the parameters that one account can have."""

    title: str
    forms: dict[Parameter, Form]
    delays: dict[Layout, set[int]]
    """Its kind of packet in each database that gives it rows, with the rows' times from their packet's."""


@dataclass
class _Searches:
    """What a service keeps from one search of its archive to the next."""

    memory: Memory | None = None
    unattended: threading.Lock = field(default_factory=threading.Lock)
    """It is held while a search goes on that nobody waits for."""


_searches: WeakKeyDictionary[Service, _Searches] = WeakKeyDictionary()


def catalog(service: Service, account: Account) -> list[dict[str, str]]:
    """List the datasets of which the archive holds packets. One that only a damaged segment may hold is marked."""
    config = service.config()
    periods = periods_of(config.profile)
    granted = config.sources.granted_apids(account.sources)
    apids = _held_apids(service, config, granted)
    layouts = [layout for database in periods.databases for layout in database.layouts]
    wanted = {layout for layout in layouts if not apids.isdisjoint(layout.apids) and forms_of(layout)}
    held, unknown = _search(service, config, periods, apids, lambda census: census.held(wanted))
    entries = []
    for name in dict.fromkeys(layout.id for layout in layouts if layout in held or layout in unknown):
        dataset = _dataset(periods, name, granted)
        if dataset is None:
            continue
        if not held.isdisjoint(dataset.delays):
            entries.append({"id": name, "title": dataset.title})
        elif not unknown.isdisjoint(dataset.delays):
            entries.append({"id": name, "title": dataset.title + _UNKNOWN})
    return entries


def info(service: Service, account: Account, dataset: str, with_dates: bool = True) -> dict[str, Any] | None:
    """Describe a dataset, if the archive holds packets of it. Without its dates, packets of its APID are enough."""
    config = service.config()
    periods = periods_of(config.profile)
    granted = config.sources.granted_apids(account.sources)
    apids = _held_apids(service, config, granted)
    found = _dataset(periods, dataset, granted)
    if found is None or all(apids.isdisjoint(layout.apids) for layout in found.delays):
        return None
    described = {
        "description": found.title,
        "x_database": periods.version,
        "parameters": [_TIME, *(_described(parameter, form) for parameter, form in found.forms.items())],
    }
    if not with_dates:
        return described
    dates = _search(service, config, periods, apids, lambda census: _dates(census, found))
    if not dates:
        return None
    return dates | described


def _held_apids(service: Service, config: Config, granted: Collection[int]) -> frozenset[int]:
    with up_to_date(service.store, config) as view:
        return frozenset(granted).intersection(view.streams())


def _dataset(periods: Periods, name: str, granted: Collection[int]) -> _Dataset | None:
    """Find a dataset, with only the parameters that these APIDs are enough for."""
    try:
        layouts = datasets_named(periods, name)
    except Refusal:
        return None
    latest = list(layouts.values())[-1]
    forms = forms_of(latest)
    columns = dataset_columns(periods, name, [form.name for form in forms.values()])
    columns = [column for column in columns if not why_withheld(column.title, column.versions, granted)]
    if not columns:
        return None
    delays = {}
    for database, layout in layouts.items():
        plan = Plan(database, layout, [decoded(column.versions).get(database) for column in columns])
        if plan.delays:
            delays[layout] = plan.delays
    offered = {column.parameter: forms[column.parameter] for column in columns}
    return _Dataset(latest.title or name, offered, delays)


def _described(parameter: Parameter, form: Form) -> dict[str, Any]:
    """Describe a parameter as HAPI's `info` does."""
    found: dict[str, Any] = {"name": form.name, "type": form.type, "units": parameter.unit or None}
    found["fill"] = form.fill or None
    if form.type == "isotime":
        found["units"] = "UTC"
    if form.length:
        found["length"] = form.length
    if parameter.description:
        found["description"] = parameter.description
    return found


def _dates(census: Census, dataset: _Dataset) -> dict[str, str] | None:
    """Give the whole seconds around all of a dataset's rows, and around those of its last few packets."""
    starts = []
    endings = []
    for layout, delays in dataset.delays.items():
        if extent := census.extent(layout):
            starts.append(extent.first + min(delays))
            endings.append((extent.last + max(delays), extent.recent + min(delays)))
    if not starts:
        return None
    last, recent = max(endings)
    stop = format_seconds(last + SECOND)  # a request's stop is exclusive
    return {
        "startDate": format_seconds(min(starts)),
        "stopDate": stop,
        "sampleStartDate": format_seconds(recent),
        "sampleStopDate": stop,
    }


def _search(
    service: Service, config: Config, periods: Periods, apids: Collection[int], ask: Callable[[Census], _Found]
) -> _Found:
    """Put a question to a census. If that takes too long it raises a Refusal, and goes on in a thread of its own."""
    searches = _searches.setdefault(service, _Searches())
    memory = searches.memory
    if memory is None or not memory.is_for(periods, config.profile.packets):
        memory = Memory(periods, config.profile.packets)
        searches.memory = memory

    def attempt() -> _Found:
        with up_to_date(service.store, config) as view:
            return ask(Census(view, memory, apids, PATIENCE))

    def go_on() -> None:
        try:
            while searches.memory is memory and not _finishes(attempt):
                continue  # each attempt has a new view, so replaced segments can be removed meanwhile
        except (DdsError, DBAPIError, OSError) as error:
            log.warning("the search for HAPI's datasets has stopped: %s", explain(error))
        finally:
            searches.unattended.release()

    try:
        return attempt()
    except UnfinishedError as error:
        if searches.unattended.acquire(blocking=False):
            threading.Thread(target=go_on, name="census", daemon=True).start()
        raise Refusal(Reason.UNAVAILABLE, str(error)) from None


def _finishes(attempt: Callable[[], object]) -> bool:
    try:
        attempt()
    except UnfinishedError:
        return False
    return True

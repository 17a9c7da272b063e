"""The kinds of packet that an account can have, as HAPI's datasets."""

from collections.abc import Collection
from typing import Any

from dds_server.archive.query.recent import up_to_date
from dds_server.archive.storage.scan import Selection
from dds_server.config.parametersources import periods_of
from dds_server.config.settings import Account
from dds_server.formats.times import SECOND, format_seconds
from dds_server.parameters.csvtable import TIME_LENGTH
from dds_server.parameters.hapi import TIME_NAME, forms_of
from dds_server.parameters.model import Layout
from dds_server.parameters.periods import Periods
from dds_server.service.core import Service

_TIME = {"name": TIME_NAME, "type": "isotime", "units": "UTC", "fill": None, "length": TIME_LENGTH}


def _among(layout: Layout, apids: Collection[int]) -> tuple[int, ...]:
    return tuple(apid for apid in layout.apids if apid in apids)


def _latest_layouts(periods: Periods) -> dict[str, Layout]:
    return {layout.id: layout for database in periods.databases for layout in database.layouts}


def catalog(service: Service, account: Account) -> list[dict[str, str]]:
    """Those of which the archive has the APID."""
    config = service.config()
    with up_to_date(service.store, config) as view:
        apids = config.sources.granted_apids(account.sources).intersection(view.streams())
    return [
        {"id": layout.id, "title": layout.title or layout.id}
        for layout in _latest_layouts(periods_of(config.profile)).values()
        if _among(layout, apids) and forms_of(layout)
    ]


def info(service: Service, account: Account, dataset: str) -> dict[str, Any] | None:
    """Its dates are those of its APID."""
    config = service.config()
    periods = periods_of(config.profile)
    layout = _latest_layouts(periods).get(dataset)
    if layout is None or not (forms := forms_of(layout)):
        return None
    with up_to_date(service.store, config) as view:
        held = view.totals(Selection(_among(layout, config.sources.granted_apids(account.sources))))
    if held.first is None or held.last is None:
        return None
    samples = [field.samples for field in layout.fields]
    delays = [delay for one in samples for delay in (one.delay, one.delay + (one.count - 1) * one.period)]
    parameters = [
        {"name": form.name, "type": form.type, "units": parameter.unit or None, "fill": form.fill or None}
        | ({"units": "UTC"} if form.type == "isotime" else {})
        | ({"length": form.length} if form.length else {})
        | ({"description": parameter.description} if parameter.description else {})
        for parameter, form in forms.items()
    ]
    return {
        "startDate": format_seconds(held.first + min(delays)),
        "stopDate": format_seconds(held.last + max(delays) + SECOND),
        "description": layout.title or layout.id,
        "x_database": periods.version,
        "parameters": [_TIME, *parameters],
    }

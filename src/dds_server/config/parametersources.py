"""A list of parameters as a source: which they are, and which packets hold them."""

from collections.abc import Collection
from dataclasses import replace

from dds_server.config.parameters import Files, Limits
from dds_server.config.profile import Profile
from dds_server.errors import ConfigError
from dds_server.formats.text import format_numbers, quote
from dds_server.formats.times import EARLIEST, LATEST
from dds_server.model.refusal import Reason, Refusal
from dds_server.model.source import APIDS, LIMITS, PARAMETERS, Kind, Source
from dds_server.parameters import loading
from dds_server.parameters.additions import Derived
from dds_server.parameters.database import ParameterDatabase, UnknownParameterError
from dds_server.parameters.dependencies import sources_of
from dds_server.parameters.hapi import Form, forms_of
from dds_server.parameters.model import Layout, Limit, Parameter, needs, references
from dds_server.parameters.notes import notes_on as notes_on
from dds_server.parameters.periods import Periods, Versions, apids_of, decoded, is_pattern
from dds_server.parameters.tables import Column, Table

MAX_NAMES = 2000

_LISTS_KEPT = 8
_DDID = "P001"
_PUS_SERVICE = 7, 8
"""The octets of the service type and subtype, for an APID of which the profile does not say."""


def _limits(stated: Limits) -> tuple[Limit, ...]:
    by_hardness = {False: stated.soft, True: stated.hard}
    return tuple(Limit(is_hard, *ends) for is_hard, ends in by_hardness.items() if ends)


def description_of(profile: Profile, period: Files | None = None) -> loading.Description:
    """Describe the database that holds from the start, or a period's, which adds to the first's constants and sizes."""
    named = profile.parameters
    assert named
    files = period or named
    return loading.Description(
        files.mib,
        files.xtce,
        named.constants | files.constants,
        dict.fromkeys(APIDS, _PUS_SERVICE) | profile.packets.services,
        tuple(table.model_dump() for table in files.tables),
        named.sizes | files.sizes,
        {name: Derived(one.formula, one.unit, one.description) for name, one in named.derived.items()},
        {name: _limits(stated) for name, stated in named.limits.items()},
    )


def descriptions_of(profile: Profile) -> list[tuple[int, loading.Description]]:
    """Return each period's start and the description of its database, in the order of time."""
    named = profile.parameters
    assert named
    found = []
    if named.names_any:
        found.append((EARLIEST, description_of(profile)))
    for period in sorted(named.periods, key=lambda period: period.since):
        found.append((period.since, description_of(profile, period)))
    return found


def periods_of(profile: Profile) -> Periods:
    """Load the profile's databases. Raises a Refusal if it has none, or if they cannot be read."""
    if profile.parameters is None:
        detail = f"{profile.name} has no parameter database; the operator names one in the profile's [parameters]"
        raise Refusal(Reason.UNKNOWN_TYPE, detail, "data_type")
    try:
        return loading.load_periods(descriptions_of(profile))
    except ConfigError as error:
        raise Refusal(Reason.SYSTEM_ERROR, str(error)) from error


def database_of(profile: Profile) -> ParameterDatabase:
    """Load the database of the latest period."""
    return periods_of(profile).in_force[-1]


def periods_or_none(profile: Profile) -> Periods:
    """Load the profile's databases, or return an empty set of them. Events can be listed with no database."""
    return periods_of(profile) if profile.parameters else Periods([], [])


def named_in(
    periods: Periods, names: str, raw: bool = True, with_limits: bool = False, granted: Collection[int] | None = None
) -> dict[str, Versions]:
    """Find parameters by their names as they were written, or by patterns.

    Without `raw`, a parameter that has only a raw value is not served. With `with_limits`, nor is one that has no
    limits. Such a name is refused. A pattern passes it over, as it does those that are not `granted`.
    """
    frozen_grants = None if granted is None else frozenset(granted)
    key = names, raw, with_limits, frozen_grants
    found = periods.resolved.get(key)
    if found is None:
        found = _resolved(periods, names, raw, with_limits, granted)
        if len(periods.resolved) >= _LISTS_KEPT:
            periods.resolved.clear()
        periods.resolved[key] = found
    return dict(found)


def _resolved(
    periods: Periods, names: str, raw: bool, with_limits: bool, granted: Collection[int] | None
) -> dict[str, Versions]:
    asked = list(dict.fromkeys(filter(None, map(str.strip, names.split(",")))))
    if not 0 < len(asked) <= MAX_NAMES:
        raise Refusal(Reason.UNKNOWN_SOURCE, f"name 1 to {MAX_NAMES} parameters, with commas between", "source")
    found: dict[str, Versions] = {}
    for name in asked:
        if is_pattern(name):
            found |= _matching(periods, name, raw, with_limits, granted)
            continue
        try:
            found[name] = periods.named(name)
        except UnknownParameterError as error:
            raise Refusal(Reason.UNKNOWN_SOURCE, str(error), "source") from None
        if why := _why_not_served(name, found[name], raw, with_limits):
            raise Refusal(Reason.NOT_SERVED, why, "source")
    return found


def _why_not_served(name: str, versions: Versions, raw: bool, with_limits: bool) -> str | None:
    usable = list(decoded(versions).values())
    if not usable:
        database = list(versions)[-1]
        return f"{name} is not decoded: {database.why_not_decoded(versions[database])}"
    if not raw and all(parameter.calibration_fault for parameter in usable):
        return f"{name} can be had only with its raw value: {usable[-1].calibration_fault}"
    if with_limits and not any(parameter.limits or parameter.limits_fault for parameter in usable):
        return f"{name} has no limits; the operator can set some in the profile's parameters.limits"
    return None


def _matching(
    periods: Periods, pattern: str, raw: bool, with_limits: bool, granted: Collection[int] | None
) -> dict[str, Versions]:
    matching = periods.matching(pattern)
    if not matching:
        raise Refusal(Reason.UNKNOWN_SOURCE, f"no parameter's name matches {quote(pattern)}", "source")
    served = {name: own for name, own in matching.items() if not _why_not_served(name, own, raw, with_limits)}
    if not served:
        first = next(iter(matching))
        why = _why_not_served(first, matching[first], raw, with_limits)
        raise Refusal(Reason.NOT_SERVED, f"nothing that matches {quote(pattern)} can be had: {why}", "source")
    found = {name: own for name, own in served.items() if granted is None or not why_withheld(name, own, granted)}
    if not found:
        raise Refusal(Reason.NO_ACCESS, f"the account is granted nothing that matches {quote(pattern)}", "source")
    return found


def named_by(periods: Periods, source: Source, raw: bool = True) -> dict[str, Versions]:
    """Find the parameters of a source."""
    found = named_in(periods, source.name, raw, source.data_type == LIMITS, source.granted)
    if len(found) > MAX_NAMES and source.data_type != LIMITS:
        detail = f"{len(found)} names match, and a request may have {MAX_NAMES}"
        raise Refusal(Reason.UNKNOWN_SOURCE, detail, "source")
    return found


def passed_over(periods: Periods, source: Source, raw: bool = True) -> list[str]:
    """List the names that match a source's patterns, and are left out because they are not decoded."""
    patterns = filter(is_pattern, map(str.strip, source.name.split(",")))
    matching = {name: own for pattern in patterns for name, own in periods.matching(pattern).items()}
    if source.data_type == LIMITS:
        matching = {name: own for name, own in matching.items() if any(one.limits for one in own.values())}
    unserved = {name: own for name, own in matching.items() if _why_not_served(name, own, raw, with_limits=False)}
    granted = source.granted
    return [name for name, own in unserved.items() if granted is None or not why_withheld(name, own, granted)]


def datasets_named(periods: Periods, name: str) -> dict[ParameterDatabase, Layout]:
    """Find a kind of packet in each database that has it."""
    found = {one: layout for one in periods.databases for layout in one.layouts if layout.id == name}
    if not found:
        raise Refusal(Reason.UNKNOWN_SOURCE, f"{periods.version} has no such dataset", "source")
    return found


def dataset_named(periods: Periods, name: str) -> Layout:
    """Find a kind of packet in the latest database that has it."""
    return datasets_named(periods, name).popitem()[1]


def dataset_forms(periods: Periods, name: str) -> dict[Parameter, Form]:
    """Say how HAPI has each parameter of a dataset, which the latest database that has it decides."""
    return forms_of(dataset_named(periods, name))


def source_of(profile: Profile, names: str, dataset: str | None = None, data_type: str = PARAMETERS) -> Source:
    """Make the source of a list of parameters, with the APIDs that hold them or their dataset."""
    periods = periods_of(profile)
    if dataset:
        apids = {apid for layout in datasets_named(periods, dataset).values() for apid in layout.apids}
    else:
        named = named_in(periods, names, with_limits=data_type == LIMITS)
        apids = {apid for versions in named.values() for apid in apids_of(versions)}
    title = f"Parameters by the database {periods.version}" if len(periods.databases) == 1 else "Parameters"
    return Source(data_type, names.strip(), Kind.PARAMETERS, profile.adid(_DDID), title, tuple(sorted(apids)))


def why_withheld(name: str, versions: Versions, granted: Collection[int]) -> str | None:
    """Say why an account cannot have a parameter.

    It needs one of its APIDs, and all those of each input of its formula, whose last value may come from any.
    """
    apids = apids_of(versions)
    if apids and not any(apid in granted for apid in apids):
        return f"{name} is in APID {format_numbers(apids)}, which the account is not granted"
    for database, parameter in decoded(versions).items():
        for one in sources_of(parameter, with_calibrations=True):
            if lacking := [apid for apid in database.apids(one) if apid not in granted]:
                place = f"APID {format_numbers(lacking)}"
                return f"{one.name}, an input of {name}, is in {place}, which the account is not granted"
    return None


def within_grants(profile: Profile, source: Source, granted: Collection[int], dataset: str | None = None) -> Source:
    """Keep only the packets that are granted. Each parameter must be in some of those."""
    streams = tuple(apid for apid in source.streams if apid in granted)
    if dataset and not streams:
        detail = f"the dataset {dataset} is in APID {format_numbers(source.streams)}, which the account is not granted"
        raise Refusal(Reason.NO_ACCESS, detail, "source")
    source = replace(source, streams=streams, granted=frozenset(granted))
    for name, versions in _parameters_of(periods_of(profile), source, dataset).items():
        if why := why_withheld(name, versions, granted):
            raise Refusal(Reason.NO_ACCESS, why, "source")
    return source


def _parameters_of(periods: Periods, source: Source, dataset: str | None) -> dict[str, Versions]:
    if not dataset:
        return named_by(periods, source)
    columns = dataset_columns(periods, dataset, list(filter(None, source.name.split(","))))
    return {column.title: column.versions for column in columns}


def apids_of_inputs(profile: Profile, source: Source, dataset: str | None = None) -> set[int]:
    """List the granted APIDs that hold the inputs of a source's formulas and conditions, and their inputs in turn."""
    periods = periods_of(profile)
    waiting: list[Parameter] = []
    for versions in _parameters_of(periods, source, dataset).values():
        for parameter in decoded(versions).values():
            waiting += _inputs_of(parameter, with_limits=source.data_type != PARAMETERS)
    seen: set[Parameter] = set()
    found: set[int] = set()
    while waiting:
        one = waiting.pop()
        if one not in seen:
            seen.add(one)
            versions = decoded(periods.counterparts(one))
            found.update(apids_of(versions))
            for parameter in versions.values():
                waiting += _inputs_of(parameter, with_limits=False)
    if source.granted is not None:
        found &= source.granted
    return found


def _inputs_of(parameter: Parameter, with_limits: bool) -> list[Parameter]:
    """List the other parameters that a value depends on directly, and perhaps those that choose its limits."""
    found = needs(parameter)
    if parameter.formula:
        found += parameter.formula.references
    if with_limits and parameter.limits:
        for limit in parameter.limits.rows:
            found += references(limit.applies)
    return [reference.parameter for reference in found if reference.parameter is not parameter]


def dataset_columns(periods: Periods, dataset: str, names: list[str]) -> list[Column]:
    """Make the named columns of a HAPI dataset.

    An earlier database fills a column only if it gives it the same type and unit, since HAPI states one of each.
    """
    latest = {form.name: (parameter, form) for parameter, form in dataset_forms(periods, dataset).items()}
    if not latest.keys() >= set(names):
        raise Refusal(Reason.UNKNOWN_SOURCE, f"the dataset has changed with the database {periods.version}")
    columns = {name: Column(name, {}) for name in names}
    for database, layout in datasets_named(periods, dataset).items():
        for parameter, form in forms_of(layout).items():
            if form.name not in columns:
                continue
            latest_parameter, latest_form = latest[form.name]
            if form.fits(latest_form) and parameter.unit == latest_parameter.unit:
                columns[form.name].versions[database] = parameter
    return [columns[name] for name in names]


def table_of(
    periods: Periods, source: Source, raw: bool, dataset: str | None = None, span: tuple[int, int] = (EARLIEST, LATEST)
) -> Table:
    """Lay out the table of a source's values. With `raw`, each parameter has a second column for its raw value."""
    if dataset:
        names = [name for name in source.name.split(",") if name]
        return Table(periods, dataset_columns(periods, dataset, names), span, dataset)
    columns = []
    for name, versions in named_by(periods, source, raw).items():
        columns.append(Column(name, versions))
        if raw:
            columns.append(Column(f"{name}_raw", versions, "exact_raw"))
    if len({column.title for column in columns}) < len(columns):
        raise Refusal(Reason.UNKNOWN_SOURCE, "one name is that of another's raw column; ask for them apart", "source")
    return Table(periods, columns, span)

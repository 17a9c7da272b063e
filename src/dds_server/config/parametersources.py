"""A list of parameters as a source: which they are, and which packets hold them."""

from collections.abc import Collection
from dataclasses import replace

from dds_server.config.profile import Profile
from dds_server.errors import ConfigError
from dds_server.formats.text import format_numbers
from dds_server.model.refusal import Reason, Refusal
from dds_server.model.source import APIDS, PARAMETERS, Kind, Source
from dds_server.parameters import loading
from dds_server.parameters.database import ParameterDatabase, UnknownParameterError, some_of
from dds_server.parameters.hapi import forms_of
from dds_server.parameters.model import Layout, Parameter
from dds_server.parameters.tables import Column, Table

MAX_NAMES = 2000

_DDID = "P001"
_PUS_SERVICE = 7, 8


def description_of(profile: Profile) -> loading.Description:
    named = profile.parameters
    assert named
    service = dict.fromkeys(APIDS, _PUS_SERVICE) | profile.packets.services
    return loading.Description(named.mib, named.xtce, named.constants, service)


def database_of(profile: Profile) -> ParameterDatabase:
    if profile.parameters is None:
        detail = f"{profile.name} has no parameter database; the operator names one in the profile's [parameters]"
        raise Refusal(Reason.UNKNOWN_TYPE, detail, "data_type")
    try:
        return loading.load(description_of(profile))
    except ConfigError as error:
        raise Refusal(Reason.SYSTEM_ERROR, str(error)) from error


def named_in(database: ParameterDatabase, names: str, raw: bool = True) -> dict[str, Parameter]:
    """By their names as they were written. Without `raw`, one that has only a raw value is refused."""
    asked = list(dict.fromkeys(filter(None, map(str.strip, names.split(",")))))
    if not 0 < len(asked) <= MAX_NAMES:
        raise Refusal(Reason.UNKNOWN_SOURCE, f"name 1 to {MAX_NAMES} parameters, with commas between", "source")
    found = {}
    for name in asked:
        try:
            found[name] = parameter = database.named(name)
        except UnknownParameterError as error:
            raise Refusal(Reason.UNKNOWN_SOURCE, str(error), "source") from None
        if why := database.why_not_decoded(parameter):
            raise Refusal(Reason.NOT_SERVED, f"{name} is not decoded: {why}", "source")
        if not raw and (why := parameter.calibration_fault):
            raise Refusal(Reason.NOT_SERVED, f"{name} can be had only with its raw value: {why}", "source")
    return found


def dataset_named(database: ParameterDatabase, name: str) -> Layout:
    for layout in database.layouts:
        if layout.id == name:
            return layout
    raise Refusal(Reason.UNKNOWN_SOURCE, f"{database.version} has no such dataset", "source")


def source_of(profile: Profile, names: str, dataset: str | None = None) -> Source:
    database = database_of(profile)
    if dataset:
        apids: Collection[int] = dataset_named(database, dataset).apids
    else:
        apids = {apid for parameter in named_in(database, names).values() for apid in database.apids(parameter)}
    title = f"Parameters by the database {database.version}"
    return Source(PARAMETERS, names.strip(), Kind.PARAMETERS, profile.adid(_DDID), title, tuple(sorted(apids)))


def within_grants(profile: Profile, source: Source, granted: Collection[int], dataset: str | None = None) -> Source:
    """Only the packets that are granted. Each parameter must be in some of those."""
    database = database_of(profile)
    asked = {f"the dataset {dataset}": list(source.streams)}
    if not dataset:
        asked = {name: database.apids(parameter) for name, parameter in named_in(database, source.name).items()}
    for name, apids in asked.items():
        if not any(apid in granted for apid in apids):
            detail = f"{name} is in APID {format_numbers(apids)}, which the account is not granted"
            raise Refusal(Reason.NO_ACCESS, detail, "source")
    return replace(source, streams=tuple(apid for apid in source.streams if apid in granted))


def table_of(database: ParameterDatabase, source: Source, raw: bool, dataset: str | None = None) -> Table:
    if dataset:
        layout = dataset_named(database, dataset)
        offered = {form.name: parameter for parameter, form in forms_of(layout).items()}
        names = [name for name in source.name.split(",") if name]
        if not offered.keys() >= set(names):
            raise Refusal(Reason.UNKNOWN_SOURCE, f"the dataset has changed with the database {database.version}")
        return Table(database, [Column(name, offered[name]) for name in names], [layout])
    columns = []
    for name, parameter in named_in(database, source.name, raw).items():
        columns += [Column(name, parameter), *[Column(f"{name}_raw", parameter, "raw")] * raw]
    if len({column.title for column in columns}) < len(columns):
        raise Refusal(Reason.UNKNOWN_SOURCE, "one name is that of another's raw column; ask for them apart", "source")
    return Table(database, columns)


def notes_on(table: Table, source: Source) -> list[str]:
    """What the table lacks, though the archive may have it."""
    database, notes = table.database, []
    for column in table.columns:
        parameter = column.parameter
        if column.form != "engineering":
            continue
        if why := parameter.calibration_fault:
            notes.append(f"{column.title} is empty, and only its raw value is given: {why}")
        if gaps := database.findings.gaps.get(parameter):
            notes.append(f"some samples of {column.title} are not decoded: {some_of(gaps, '; ')}")
        if withheld := set(database.apids(parameter)).difference(source.streams):
            notes.append(f"{column.title} is also in APID {format_numbers(withheld)}, which the account is not granted")
    return notes

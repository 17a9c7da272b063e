"""`dds check`: the faults of a configuration and of its targets."""

import re
from collections.abc import Iterator
from datetime import datetime
from typing import TYPE_CHECKING, Annotated, Any

import typer

from dds_server.cli.options import ConfigFile, Json, config_path
from dds_server.cli.output import as_json, say, warn
from dds_server.errors import ConfigError, DeliveryError
from dds_server.formats.times import SECOND, format_time, to_datetime

if TYPE_CHECKING:
    from dds_server.config.loading import Config
    from dds_server.config.settings import Target

app = typer.Typer()

_LINES_SHOWN = 40
_NAMES_SHOWN = 50
_TIMES_SHOWN = 3
_OMISSIONS = {
    "not_decoded": "Not decoded",
    "only_raw": "Only the raw value",
    "partly_decoded": "Not in all packets",
    "limits_not_used": "Limits not used",
}


def _check_parameters(config: "Config") -> dict[str, Any] | None:
    if not config.profile.parameters:
        return None
    from dds_server.config.parametersources import descriptions_of
    from dds_server.parameters.loading import load_periods
    from dds_server.service.exploring.parameters import report

    return report(load_periods(descriptions_of(config.profile)))


def _tell_periods(periods: list[dict[str, Any]]) -> None:
    """Say which database decodes which packets, unless one holds from the start and for ever."""
    if not periods[-1]["since"]:
        return
    for period in periods:
        say(f"Packets from {period['since'] or 'the start'} are decoded by {period['version']}.")


def _by_reason(reasons: dict[str, str], everything: bool) -> list[tuple[str, list[str]]]:
    """Group parameters by their reason, the commonest first. Without `everything`, reasons that are alike are one."""
    groups: dict[str, list[str]] = {}
    for name, why in reasons.items():
        if not everything:
            first_reason, _, _ = why.partition("; ")
            why = re.sub(r"SPID \d+", "its SPID", first_reason)
        groups.setdefault(why, []).append(name)
    return sorted(groups.items(), key=lambda group: -len(group[1]))


def _tell_parameters(report: dict[str, Any], everything: bool) -> None:
    """Say what a database does not decode. Parameters with one reason share a line."""
    say("Parameter database {version}: {decoded} of {parameters} parameters are decoded.".format(**report))
    lines = list(report["remarks"])
    is_cut = False
    for key, title in _OMISSIONS.items():
        for why, names in _by_reason(report[key], everything):
            if everything or len(names) <= _NAMES_SHOWN:
                listed = ", ".join(names)
            else:
                listed = f"{', '.join(names[:_NAMES_SHOWN])} and {len(names) - _NAMES_SHOWN} more"
                is_cut = True
            lines.append(f"{title}: {listed}: {why}")
    if not everything and len(lines) > _LINES_SHOWN:
        lines = lines[:_LINES_SHOWN]
        is_cut = True
    for line in lines:
        say(f"  {line}")
    if is_cut:
        say("  `dds check --all` names them all.")


def _in_both_zones(times: list[int], zone: str) -> dict[str, Any]:
    """Write a schedule's next times in UTC and in its own zone."""
    from zoneinfo import ZoneInfo

    local = [to_datetime(time).astimezone(ZoneInfo(zone)).isoformat() for time in times]
    return {"timezone": zone, "next": [format_time(time) for time in times], "next_local": local}


def _next_times(config: "Config") -> list[dict[str, Any]]:
    """List the next times of each schedule that goes by the clock."""
    from dds_server.archive.storage.store import system_clock
    from dds_server.service.schedules.progress import next_times

    found = []
    for name, schedule in config.settings.schedules.items():
        if times := next_times(config, schedule, system_clock(), _TIMES_SHOWN):
            found.append({"name": name, "enabled": schedule.enabled} | _in_both_zones(times, schedule.timezone))
    return found


def _next_backups(config: "Config") -> dict[str, Any] | None:
    from dds_server.archive.storage.store import system_clock
    from dds_server.service.schedules.timetable import calendar

    settings = config.settings.backup
    if not settings:
        return None
    times = [system_clock()]
    for _ in range(_TIMES_SHOWN):
        times.append(calendar(settings.cron, settings.timezone).after(times[-1]))
    return {"enabled": True} | _in_both_zones(times[1:], settings.timezone)


def _tell_times(key: str, schedule: dict[str, Any]) -> None:
    say(f"{key}: {'next' if schedule['enabled'] else 'disabled; else next'} at")
    for time, local in zip(schedule["next"], schedule["next_local"], strict=True):
        say(f"  {time} ({datetime.fromisoformat(local):%A %H:%M} {schedule['timezone']})")


@app.command()
def check(
    targets: Annotated[
        bool, typer.Option("--targets", help="Also deliver a small file to each target, and remove it.")
    ] = False,
    config: ConfigFile = None,
    json: Json = False,
    everything: Annotated[
        bool, typer.Option("--all", help="Name every parameter that is not decoded, however many they are.")
    ] = False,
) -> None:
    """Check the configuration and the parameter database, and name each fault."""
    from dds_server.archive.storage.store import system_clock
    from dds_server.config.certificates import certificates
    from dds_server.config.loading import load
    from dds_server.service.schedules.templates import check_schedules
    from dds_server.service.upkeep.needs import missing_passwords

    try:
        loaded = load(config_path(config))
        parameters = _check_parameters(loaded)
        check_schedules(loaded)
    except ConfigError as error:
        if json:
            as_json({"faults": error.faults, "warnings": [], "targets": []})
        raise
    served = certificates(loaded, system_clock())
    warnings = [*loaded.warnings, *(one.warning for one in served if one.warning), *missing_passwords(loaded.settings)]
    for warning in warnings:
        warn(f"{loaded.path}: warning: {warning}")
    unusable = [f"{loaded.path}: {one.fault}" for one in served if one.fault]
    database_faults = parameters["faults"] if parameters else []
    schedules = _next_times(loaded)
    backup = _next_backups(loaded)
    if not json:
        if not unusable:
            counts = f"accounts: {len(loaded.settings.accounts)}, schedules: {len(loaded.settings.schedules)}"
            say(f"{loaded.path} is valid: {loaded.profile.name}; {counts}")
        for schedule in schedules:
            _tell_times(f"schedules.{schedule['name']}", schedule)
        if backup:
            _tell_times("backup", backup)
        if parameters:
            _tell_periods(parameters["periods"])
            for database in (*parameters["earlier"], parameters):
                _tell_parameters(database, everything)
    tried = list(_try_targets(loaded, is_quiet=json)) if targets else []
    if json:
        findings = {"targets": tried, "parameters": parameters, "schedules": schedules, "backup": backup}
        as_json({"faults": unusable + database_faults, "warnings": warnings, **findings})
    if database_faults:
        shown = database_faults if everything else database_faults[:_LINES_SHOWN]
        summary = f"Faults in the parameter database: {len(database_faults)}. What they do not touch is served."
        raise ConfigError(*unusable, *shown, summary)
    if unusable:
        raise ConfigError(*unusable)
    raise typer.Exit(1 if any(entry["fault"] for entry in tried) else 0)


def _try_targets(config: "Config", is_quiet: bool) -> Iterator[dict[str, Any]]:
    """Deliver a small file to each target, and to the bucket of the backups."""
    import secrets

    from dds_server.delivery.push import probe
    from dds_server.service.backups.routine import configured_series

    settings = config.settings
    targets: list[tuple[str | None, str, Target]] = [
        (account_name, name, target)
        for account_name, account in settings.accounts.items()
        for name, target in account.targets.items()
    ]
    if settings.backup and settings.backup.bucket:
        targets.append((None, "backup", settings.backup.bucket))
    for account, name, target in targets:
        fault = None
        try:
            probe(target, secrets.token_hex(4), min(settings.delivery.timeout / SECOND, 20))
            if account is None:
                configured_series(config).listing()  # a backup needs more rights than a delivery
        except DeliveryError as error:
            fault = str(error)
        if not is_quiet:
            key = f"accounts.{account}.targets.{name}" if account else name
            say(f"{key} ({target.url}): {fault or 'works'}")
        yield {"account": account, "target": name, "url": target.url, "fault": fault}

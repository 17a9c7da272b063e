"""`dds check`: the faults of a configuration and of its targets."""

import re
from collections.abc import Iterator
from datetime import datetime
from typing import TYPE_CHECKING, Annotated, Any

import typer

from dds_server.cli.options import ConfigFile, Json, config_path
from dds_server.cli.output import as_json, say, warn
from dds_server.errors import ConfigError, DeliveryError

if TYPE_CHECKING:
    from dds_server.config.loading import Config
    from dds_server.config.settings import Target

app = typer.Typer()

_SHOWN = 40
_NAMED = 50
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
    for period in periods if periods[-1]["since"] else ():
        say(f"Packets from {period['since'] or 'the start'} are decoded by {period['version']}.")


def _tell_parameters(report: dict[str, Any], everything: bool) -> None:
    """Parameters with one reason share a line."""
    say("Parameter database {version}: {decoded} of {parameters} parameters are decoded.".format(**report))
    lines = list(report["remarks"])
    is_cut = False
    for key, title in _OMISSIONS.items():
        by_reason: dict[str, list[str]] = {}
        for name, why in report[key].items():
            by_reason.setdefault(why if everything else re.sub(r"SPID \d+", "its SPID", why.split("; ")[0]), []).append(
                name
            )
        for why, names in sorted(by_reason.items(), key=lambda entry: -len(entry[1])):
            more = 0 if everything else max(len(names) - _NAMED, 0)
            lines.append(f"{title}: {', '.join(names[: len(names) - more])}{f' and {more} more' * bool(more)}: {why}")
            is_cut |= bool(more)
    for line in lines if everything else lines[:_SHOWN]:
        say(f"  {line}")
    if not everything and (is_cut or len(lines) > _SHOWN):
        say("  `dds check --all` names them all.")


def _in_both_zones(times: list[int], zone: str) -> dict[str, Any]:
    from zoneinfo import ZoneInfo

    from dds_server.formats.times import format_time, to_datetime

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

    if not (settings := config.settings.backup):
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
    of_database = parameters["faults"] if parameters else []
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
            for of_one in (*parameters["earlier"], parameters):
                _tell_parameters(of_one, everything)
    tried = list(_try_targets(loaded, is_quiet=json)) if targets else []
    if json:
        findings = {"targets": tried, "parameters": parameters, "schedules": schedules, "backup": backup}
        as_json({"faults": unusable + of_database, "warnings": warnings, **findings})
    if of_database:
        shown = of_database if everything else of_database[:_SHOWN]
        summary = f"Faults in the parameter database: {len(of_database)}. What they do not touch is served."
        raise ConfigError(*unusable, *shown, summary)
    if unusable:
        raise ConfigError(*unusable)
    raise typer.Exit(int(any(entry["fault"] for entry in tried)))


def _try_targets(config: "Config", is_quiet: bool) -> Iterator[dict[str, Any]]:
    """Deliver a small file to each target, and to the bucket of the backups."""
    import secrets

    from dds_server.delivery.push import probe
    from dds_server.formats.times import SECOND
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

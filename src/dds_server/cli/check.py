"""`dds check`: the faults of a configuration and of its targets."""

import re
from datetime import datetime
from typing import TYPE_CHECKING, Annotated, Any

import typer

from dds_server.cli.options import ConfigFile, Json, config_path
from dds_server.cli.output import as_json, say, warn
from dds_server.errors import ConfigError, DeliveryError

if TYPE_CHECKING:
    from dds_server.config.loading import Config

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
    from dds_server.service.requests.parameters import report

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


def _next_times(config: "Config") -> list[dict[str, Any]]:
    """For each schedule that goes by the clock, in UTC and in its own zone."""
    from zoneinfo import ZoneInfo

    from dds_server.archive.storage.store import system_clock
    from dds_server.formats.times import format_time, to_datetime
    from dds_server.service.schedules.progress import next_times

    found = []
    for name, schedule in config.settings.schedules.items():
        if times := next_times(config, schedule, system_clock(), _TIMES_SHOWN):
            local = [to_datetime(time).astimezone(ZoneInfo(schedule.timezone)) for time in times]
            found.append(
                {
                    "name": name,
                    "enabled": schedule.enabled,
                    "timezone": schedule.timezone,
                    "next": [format_time(time) for time in times],
                    "next_local": [time.isoformat() for time in local],
                }
            )
    return found


def _tell_times(schedule: dict[str, Any]) -> None:
    say(f"schedules.{schedule['name']}: {'next' if schedule['enabled'] else 'disabled; else next'} at")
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
    import secrets

    from dds_server.config.loading import load
    from dds_server.delivery.push import probe
    from dds_server.formats.times import SECOND
    from dds_server.service.schedules.templates import check_schedules

    try:
        loaded = load(config_path(config))
        parameters = _check_parameters(loaded)
        check_schedules(loaded)
    except ConfigError as error:
        if json:
            as_json({"faults": error.faults, "warnings": [], "targets": []})
        raise
    settings, tried = loaded.settings, []
    for warning in loaded.warnings:
        warn(f"{loaded.path}: warning: {warning}")
    faults = parameters["faults"] if parameters else []
    schedules = _next_times(loaded)
    if not json:
        say(
            f"{loaded.path} is valid: {loaded.profile.name};"
            f" accounts: {len(settings.accounts)}, schedules: {len(settings.schedules)}"
        )
        for schedule in schedules:
            _tell_times(schedule)
        if parameters:
            _tell_periods(parameters["periods"])
            for of_one in (*parameters["earlier"], parameters):
                _tell_parameters(of_one, everything)
    for name, account in settings.accounts.items() if targets else ():
        for target_name, target in account.targets.items():
            fault = None
            try:
                probe(target, secrets.token_hex(4), min(settings.delivery.timeout / SECOND, 20))
            except DeliveryError as error:
                fault = str(error)
            tried.append({"account": name, "target": target_name, "url": target.url, "fault": fault})
            if not json:
                say(f"accounts.{name}.targets.{target_name} ({target.url}): {fault or 'works'}")
    if json:
        findings = {"targets": tried, "parameters": parameters, "schedules": schedules}
        as_json({"faults": faults, "warnings": loaded.warnings, **findings})
    if faults:
        shown = faults if everything else faults[:_SHOWN]
        raise ConfigError(*shown, f"Faults in the parameter database: {len(faults)}. What they do not touch is served.")
    raise typer.Exit(int(any(entry["fault"] for entry in tried)))

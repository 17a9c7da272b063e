"""`dds check`: the faults of a configuration and of its targets."""

from typing import Annotated

import typer

from dds_server.cli.options import ConfigFile, Json, config_path
from dds_server.cli.output import as_json, say, warn
from dds_server.errors import ConfigError, DeliveryError

app = typer.Typer()


@app.command()
def check(
    targets: Annotated[
        bool, typer.Option("--targets", help="Also deliver a small file to each target, and remove it.")
    ] = False,
    config: ConfigFile = None,
    json: Json = False,
) -> None:
    """Validate the configuration. Each fault is named by file and key."""
    import secrets

    from dds_server.config.loading import load
    from dds_server.delivery.push import probe
    from dds_server.formats.times import SECOND
    from dds_server.service.schedules.templates import check_schedules

    try:
        check_schedules(loaded := load(config_path(config)))
    except ConfigError as error:
        if json:
            as_json({"faults": error.faults, "warnings": [], "targets": []})
        raise
    settings, tried = loaded.settings, []
    for warning in loaded.warnings:
        warn(f"{loaded.path}: warning: {warning}")
    if not json:
        say(
            f"{loaded.path} is valid: {loaded.profile.name};"
            f" accounts: {len(settings.accounts)}, schedules: {len(settings.schedules)}"
        )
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
        as_json({"faults": [], "warnings": loaded.warnings, "targets": tried})
    raise typer.Exit(int(any(entry["fault"] for entry in tried)))

"""`dds status` and `dds schedules`: how the server is doing."""

from typing import Annotated, Any

import typer

from dds_server.cli.options import ConfigFile, Json, config_path, open_service
from dds_server.cli.output import as_json, say, table, warn
from dds_server.errors import DdsError
from dds_server.formats.text import format_size

app = typer.Typer()


@app.command()
def status(
    health: Annotated[
        bool, typer.Option("--health", help="Exit with 0 if a server on this machine is alive, and with 1 if not.")
    ] = False,
    config: ConfigFile = None,
    json: Json = False,
) -> None:
    """Show queues, quotas, links and what needs attention."""
    from dds_server.config.loading import load_for_status
    from dds_server.service.core import Service
    from dds_server.service.schedules.templates import check_schedules
    from dds_server.service.upkeep.status import status

    loaded, faults = load_for_status(config_path(config), check_schedules)
    with Service(loaded) as service:
        report = status(service, faults)
    if json:
        as_json(report)
    else:
        _tell(report)
    if health:
        _check_health(report["nodes"])
    elif faults:
        warn("The configuration is broken; a running server keeps the last good one.")
        raise typer.Exit(2)


def _tell(report: dict[str, Any]) -> None:
    running = "; ".join(f"{node['name']} ({', '.join(node['roles'])})" for node in report["nodes"])
    state = f"served by {running}" if running else "no server is running"
    say(f"{report['mission']}: {state}")
    say(f"Today: {format_size(report['used'])} of {format_size(report['quota'])} delivered")
    say(report["backup"]["summary"])
    table(report["accounts"], ["account", "enabled", "used", "quota", "queued", "running", "retrying", "failed"])
    for kind in ("link", "feed"):
        rows = [row | {kind: row["name"], "per_second": row["rate"]} for row in report[f"{kind}s"]]
        table(rows, [kind, "address", "state", "per_second", "packets", "last_packet", "node"])
    for line in report["attention"]:
        say(line)
    for fault in report["configuration_faults"]:
        say(f"Configuration fault: {fault}")


def _check_health(nodes: list[dict[str, Any]]) -> None:
    """Raise unless a server on this machine is alive, with all its parts."""
    local = [node for node in nodes if node["local"]]
    if not local:
        raise DdsError("no server on this machine has shown life in the last 30 s")
    dead = [part for node in local for part in node["dead"]]
    if dead:
        raise DdsError(f"in the server on this machine, {' and '.join(dead)} died")


@app.command()
def schedules(config: ConfigFile = None, json: Json = False) -> None:
    """Show each schedule's last and next run."""
    from dds_server.service.schedules.progress import describe
    from dds_server.service.schedules.templates import check_schedules

    with open_service(config) as service:
        check_schedules(service.config())
        rows = describe(service)
    if json:
        as_json(rows)
    else:
        columns = ["name", "account", "does", "last_run", "last_state", "next_run", "skipped", "fault"]
        table(rows, columns, "There are no schedules.")

"""Commands that run the server and look at its work."""

from typing import Annotated

import typer

from dds_server.cli.options import ConfigFile, Json, config_path, group, load_config, open_service
from dds_server.cli.output import as_json, fields, say, table, warn
from dds_server.errors import DdsError, UsageError
from dds_server.formats.text import format_size

app = typer.Typer()
requests = group("The request log.")
app.add_typer(requests, name="requests")

Number = Annotated[int, typer.Argument(metavar="ID", help="As `dds requests list` shows it.")]


@app.command()
def serve(
    role: Annotated[
        list[str] | None,
        typer.Option(metavar="R", help="ftp, web, worker or scheduler; repeatable; else all."),
    ] = None,
    config: ConfigFile = None,
) -> None:
    """Run the server until SIGTERM or Ctrl-C. It logs `ready` once it listens."""
    from dds_server.cli.daemon import ROLES, run

    roles = [word.strip().lower() for words in role or ROLES for word in words.split(",")]
    for unknown in set(roles) - set(ROLES):
        raise UsageError(f"--role: {unknown} is none of {', '.join(ROLES)}")
    run(load_config(config), roles)


@app.command()
def status(
    health: Annotated[
        bool, typer.Option("--health", help="Exit with 0 if a server on this machine is alive, else with 1.")
    ] = False,
    config: ConfigFile = None,
    json: Json = False,
) -> None:
    """Show queues, quotas and what needs attention."""
    from dds_server.config.loading import load_for_status
    from dds_server.service.core import Service
    from dds_server.service.status import status
    from dds_server.service.templates import check_schedules

    loaded, faults = load_for_status(config_path(config), check_schedules)
    with Service(loaded) as service:
        report = status(service, faults)
    if json:
        as_json(report)
    else:
        running = "; ".join(f"{node['name']} ({', '.join(node['roles'])})" for node in report["nodes"])
        say(f"{report['mission']}: {f'served by {running}' if running else 'no server is running'}")
        say(f"Today: {format_size(report['used'])} of {format_size(report['quota'])} delivered")
        table(
            report["accounts"],
            ["account", "enabled", "used", "quota", "queued", "running", "retrying", "failed"],
        )
        for line in report["attention"]:
            say(line)
        for fault in report["configuration_faults"]:
            say(f"Configuration fault: {fault}")
    if health and not any(node["local"] for node in report["nodes"]):
        raise DdsError("no server on this machine has shown life in the last 30 s")
    if faults and not health:
        warn("The configuration is broken; a running server keeps the last good one.")
        raise typer.Exit(2)


@app.command()
def schedules(config: ConfigFile = None, json: Json = False) -> None:
    """Show each schedule's last and next run."""
    from dds_server.service.schedules import describe
    from dds_server.service.templates import check_schedules

    with open_service(config) as service:
        check_schedules(service.config())
        rows = describe(service)
    if json:
        as_json(rows)
    else:
        columns = ["name", "account", "does", "last_run", "last_state", "next_run", "skipped", "fault"]
        table(rows, columns, "There are no schedules.")


@requests.command("list")
def list_requests(
    account: Annotated[str | None, typer.Option(metavar="NAME", help="Only this account's.")] = None,
    state: Annotated[
        str | None,
        typer.Option(help="queued, running, retrying, delivered, error, rejected, failed or cancelled."),
    ] = None,
    limit: Annotated[int, typer.Option(min=1, max=1 << 31, metavar="N", help="The newest so many.")] = 1000,
    config: ConfigFile = None,
    json: Json = False,
) -> None:
    """List requests, the newest first."""
    from dds_server.service import log
    from dds_server.service.ticket import State

    if state and state.lower() not in list(State):
        raise UsageError(f"--state: {state} is none of {', '.join(State)}")
    with open_service(config) as service:
        name = account and (service.config().account_name(account) or account)
        found = log.tickets(service, name, [State(state.lower())] if state else [], limit)
        troubled = () if json else (State.RETRYING, State.FAILED)
        rows = [log.describe(service, ticket, with_attempts=ticket.state in troubled) for ticket in found]
    if json:
        as_json(rows)
        return
    for row in rows:
        error = row["error"]
        row["cause"] = error and (f"{error['number']:02d}: " if error["number"] else "") + error["detail"]
        row["cause"] = row["attempts"][-1]["fault"] if row.get("attempts") else row["cause"]
    columns = ["id", "submitted_at", "account", "state", "data_type", "source", "size", "filename", "cause"]
    table(rows, columns, "There are no such requests.")


@requests.command()
def show(number: Number, config: ConfigFile = None, json: Json = False) -> None:
    """Show one request with its delivery attempts."""
    from dds_server.service import log

    with open_service(config) as service:
        report = log.describe(service, log.ticket(service, number), with_attempts=True)
    (as_json if json else fields)(report)


@requests.command()
def retry(number: Number, config: ConfigFile = None) -> None:
    """Queue a request again. It must have failed, or been refused for quota or a fault of the server."""
    from dds_server.service import log

    with open_service(config) as service:
        log.retry(service, number)
    say(f"Request {number} is queued.")


@requests.command()
def cancel(number: Number, config: ConfigFile = None) -> None:
    """Stop a request that is not yet answered, and give back its quota."""
    from dds_server.service import log

    with open_service(config) as service:
        log.cancel(service, number)
    say(f"Request {number} is cancelled.")


@requests.command()
def resend(
    data_set: Annotated[str, typer.Argument(help="Its 36-character ID, as `dds status` shows it.")],
    config: ConfigFile = None,
) -> None:
    """Send an EDOS data set again, with the same names and packets."""
    from dds_server.service.receipts import resend

    with open_service(config) as service:
        say(f"It is queued as request {resend(service, data_set).id}.")

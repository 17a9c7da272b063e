"""`dds requests`: the request log."""

from typing import Annotated, Any

import typer

from dds_server.cli.options import ConfigFile, Json, group, open_service
from dds_server.cli.output import as_json, print_report, say, table
from dds_server.errors import UsageError

app = typer.Typer()
requests = group("The request log.")
app.add_typer(requests, name="requests")

Number = Annotated[int, typer.Argument(metavar="ID", help="As `dds requests list` shows it.")]


def _in_a_line(error: dict[str, Any] | None) -> str:
    if not error:
        return ""
    if not error["number"]:
        return str(error["detail"])
    return f"{error['number']:02d}: {error['detail']}"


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
    from dds_server.service.queue.ticket import State
    from dds_server.service.requests import history

    if state and state.lower() not in list(State):
        raise UsageError(f"--state: {state} is none of {', '.join(State)}")
    with open_service(config) as service:
        if account:
            account = service.config().account_name(account) or account  # a removed account is still in the log
        states = [State(state.lower())] if state else []
        found = history.tickets(service, account, states, limit)
        rows = [history.describe(service, ticket) for ticket in found]
    if json:
        as_json(rows)
        return
    for row in rows:
        row["cause"] = row["fault"] or _in_a_line(row["error"])
    columns = [
        "id",
        "submitted_at",
        "account",
        "state",
        "data_type",
        "source",
        "since",
        "before",
        "size",
        "filename",
        "cause",
    ]
    table(rows, columns, "There are no such requests.")


@requests.command()
def show(number: Number, config: ConfigFile = None, json: Json = False) -> None:
    """Show one request with its delivery attempts."""
    from dds_server.service.requests import history

    with open_service(config) as service:
        report = history.describe(service, history.ticket(service, number), with_attempts=True)
    print_report(report, json)


@requests.command()
def retry(number: Number, config: ConfigFile = None) -> None:
    """Queue a request again. It must have failed, or been refused for quota or a fault of the server."""
    from dds_server.service.requests import history

    with open_service(config) as service:
        history.retry(service, number)
    say(f"Request {number} is queued.")


@requests.command()
def cancel(number: Number, config: ConfigFile = None) -> None:
    """Stop a request that is not yet answered, and give back its quota."""
    from dds_server.service.requests import history

    with open_service(config) as service:
        history.cancel(service, number)
    say(f"Request {number} is cancelled.")


@requests.command()
def resend(
    data_set: Annotated[str, typer.Argument(help="Its 36-character ID, as `dds status` shows it.")],
    config: ConfigFile = None,
) -> None:
    """Send an EDOS data set again, with the same names and packets."""
    from dds_server.service.schedules.receipts import resend

    with open_service(config) as service:
        ticket = resend(service, data_set)
        say(f"It is queued as request {ticket.id}.")

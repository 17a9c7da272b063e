"""Acceptance notifications, which close the delivery of a data set; and sending a set again."""

import logging
import posixpath
from typing import Any

from sqlalchemy import select, update

from dds_server.db.tables import requests
from dds_server.dialects.edos.dialect import SIGNAL
from dds_server.errors import FormatError
from dds_server.formats.nasa.edosmessages import DISPOSITIONS, Acceptance
from dds_server.formats.text import printable, quote
from dds_server.formats.times import moment
from dds_server.model.request import Submission
from dds_server.service.core import Service
from dds_server.service.loglines import about
from dds_server.service.queue.ticket import ACCEPTED, AWAITED, OUTSTANDING, State, Ticket
from dds_server.service.requests import admission, history

REFUSED = "refused: "

_LONGEST_FAULTS = 1000
_MOST_TROUBLED = 200

logger = logging.getLogger(__name__)


def is_receipt(filename: str) -> bool:
    """Say whether a file is named as a notification, or as the signal file that follows one."""
    return filename.upper().removesuffix(SIGNAL).endswith((".PAN", ".EAN"))


def is_complete(data: bytes, filename: str) -> bool:
    """Say whether all of a notification has been uploaded. A signal file is always complete."""
    try:
        return filename.upper().endswith(SIGNAL) or bool(Acceptance.unpack(data))
    except FormatError:
        return False


def take(service: Service, data: bytes, filename: str, account: str | None) -> None:
    """Record what a notification says. Raises a DdsError if it is not about one of the account's deliveries."""
    if filename.upper().endswith(SIGNAL):
        return
    acceptance = Acceptance.unpack(data)
    ticket = history.ticket(service, acceptance.sequence, account or "")
    sent = [name for name in ticket.files if name.endswith((".PDS", ".EDS"))]
    said = {posixpath.basename(name): code for _, name, code in acceptance.files}
    names_a_sent_file = not said.keys().isdisjoint(sent)
    is_negative = any(said.values())
    if ticket.receipt is None or not (names_a_sent_file or is_negative):
        raise FormatError(f"request {ticket.id} delivered no data set with these files")
    if faults := _faults(said, sent):
        receipt = REFUSED + "; ".join(faults)[:_LONGEST_FAULTS]
        level = logging.WARNING
    else:
        receipt = ACCEPTED
        level = logging.INFO
    with service.database.write() as connection:
        connection.execute(update(requests).where(requests.c.id == ticket.id).values(receipt=receipt))
    with about(ticket.id):
        logger.log(level, "data set %s %s", ticket.request.echo["data_set"], receipt)


def _faults(said: dict[str, int], sent: list[str]) -> list[str]:
    """Name the files that a notification refuses; or, if it refuses none, those that it leaves out."""
    faults = []
    for name, code in said.items():
        if code:
            disposition = DISPOSITIONS.get(code, f"disposition {code}")
            faults.append(f"{printable(name)}: {disposition}")
    return faults or [f"{name}: not mentioned" for name in sent if name not in said]


def troubled(service: Service) -> list[dict[str, Any]]:
    """List the data sets whose notification was negative, or is overdue."""
    row = requests.c
    overdue = (row.receipt == AWAITED) & (row.receipt_due < service.clock())
    query = select(requests).where(row.state == State.DELIVERED, overdue | row.receipt.startswith(REFUSED))
    with service.database.read() as connection:
        rows = connection.execute(query.order_by(row.id).limit(_MOST_TROUBLED))
        return [_describe_trouble(Ticket.of(found)) for found in rows]


def _describe_trouble(ticket: Ticket) -> dict[str, Any]:
    receipt = ticket.receipt
    if receipt == AWAITED:
        receipt = f"overdue since {moment(ticket.receipt_due)}"
    return {"id": ticket.id, "account": ticket.account, "data_set": ticket.request.echo["data_set"], "receipt": receipt}


def resend(service: Service, data_set: str) -> Ticket:
    """Send a data set again as a new request, under the usual quota. It has the same names and the same packets."""
    name = data_set.strip().upper().removesuffix(".PDS").removesuffix(".EDS")
    of_set = requests.c.request.contains(f'"data_set": "{name}"', autoescape=True)
    with service.database.read() as connection:
        row = connection.execute(select(requests).where(of_set).order_by(requests.c.id.desc()).limit(1)).first()
    if row is None:
        raise history.NoSuchRequestError(f"the request log has no data set {quote(name)}")
    last = Ticket.of(row)
    if last.state in OUTSTANDING:
        raise history.WrongStateError(f"that data set is on its way already, as request {last.id}")
    sender = admission.Sender("operator", last.account, signed_in=True)
    (ticket,) = admission.admit(service, [Submission(last.request)], sender)
    if ticket.refusal:
        raise ticket.refusal
    with service.database.write() as connection:
        not_accepted = of_set & (requests.c.id < ticket.id) & (requests.c.receipt != ACCEPTED)
        connection.execute(update(requests).where(not_accepted).values(receipt=f"sent again as request {ticket.id}"))
    return ticket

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

logger = logging.getLogger(__name__)


def is_receipt(filename: str) -> bool:
    """The notification, or the signal file that follows it."""
    return filename.upper().removesuffix(SIGNAL).endswith((".PAN", ".EAN"))


def is_complete(data: bytes, filename: str) -> bool:
    try:
        return filename.upper().endswith(SIGNAL) or bool(Acceptance.unpack(data))
    except FormatError:
        return False


def take(service: Service, data: bytes, filename: str, account: str | None) -> None:
    """Raises a DdsError if it is no notification of one of the account's deliveries."""
    if filename.upper().endswith(SIGNAL):
        return
    acceptance = Acceptance.unpack(data)
    ticket = history.ticket(service, acceptance.sequence, account or "")
    sent = [name for name in ticket.files if name.endswith((".PDS", ".EDS"))]
    said = {posixpath.basename(name): code for _, name, code in acceptance.files}
    if ticket.receipt is None or not (said.keys() & set(sent) or any(said.values())):
        raise FormatError(f"request {ticket.id} delivered no data set with these files")
    faults = [
        f"{printable(name)}: {DISPOSITIONS.get(code, f'disposition {code}')}" for name, code in said.items() if code
    ]
    faults = faults or [f"{name}: not mentioned" for name in sent if name not in said]
    receipt = REFUSED + "; ".join(faults)[:1000] if faults else ACCEPTED
    with service.database.write() as connection:
        connection.execute(update(requests).where(requests.c.id == ticket.id).values(receipt=receipt))
    with about(ticket.id):
        logger.log(
            logging.WARNING if faults else logging.INFO, "data set %s %s", ticket.request.echo["data_set"], receipt
        )


def troubled(service: Service) -> list[dict[str, Any]]:
    """The sets whose notification was negative, or is overdue."""
    row = requests.c
    overdue = (row.receipt == AWAITED) & (row.receipt_due < service.clock())
    query = (
        select(requests).where(row.state == State.DELIVERED, overdue | row.receipt.startswith(REFUSED)).order_by(row.id)
    )
    with service.database.read() as connection:
        return [
            {
                "id": ticket.id,
                "account": ticket.account,
                "data_set": ticket.request.echo["data_set"],
                "receipt": f"overdue since {moment(ticket.receipt_due)}"
                if ticket.receipt == AWAITED
                else ticket.receipt,
            }
            for ticket in map(Ticket.of, connection.execute(query.limit(200)))
        ]


def resend(service: Service, data_set: str) -> Ticket:
    """As a new request, under the usual quota. It has the same names and the same packets."""
    name = data_set.strip().upper().removesuffix(".PDS").removesuffix(".EDS")
    of_set = requests.c.request.contains(f'"data_set": "{name}"', autoescape=True)
    with service.database.read() as connection:
        row = connection.execute(select(requests).where(of_set).order_by(requests.c.id.desc()).limit(1)).first()
    if row is None:
        raise history.NoSuchRequestError(f"the request log has no data set {quote(name)}")
    if (last := Ticket.of(row)).state in OUTSTANDING:
        raise history.WrongStateError(f"that data set is on its way already, as request {last.id}")
    (ticket,) = admission.admit(
        service, [Submission(last.request)], admission.Sender("operator", last.account, signed_in=True)
    )
    if ticket.refusal:
        raise ticket.refusal
    with service.database.write() as connection:
        unsettled = of_set & (requests.c.id < ticket.id) & (requests.c.receipt != ACCEPTED)
        connection.execute(update(requests).where(unsettled).values(receipt=f"sent again as request {ticket.id}"))
    return ticket

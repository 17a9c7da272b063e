"""Schedules that push each contact's rate-buffered files as soon as it has ended."""

from sqlalchemy import func, select

from dds_server.archive.ingest.folding import going_on
from dds_server.archive.storage.store import last_arrival
from dds_server.db.tables import ingests, requests
from dds_server.service.schedules import templates
from dds_server.service.schedules.progress import Run


def push_contacts(run: Run) -> None:
    """Send the files of each contact that has ended since the schedule last looked.

    The schedule's progress stops before the latest ingest of a contact that goes on. Others may be sent meanwhile.
    """
    database = run.service.database
    column = ingests.c
    with database.read() as connection:
        last = last_arrival(connection)
    if last <= run.progress.arrival:
        return
    unfinished = tuple(going_on(run.service.store))  # only now, so that it knows each contact that has an ingest
    touched = select(column.contact).where(column.arrival > run.progress.arrival, column.arrival <= last)
    query = select(column.contact, func.min(column.arrival), func.max(column.arrival), func.max(column.journal))
    with database.read() as connection:
        found = connection.execute(query.where(column.contact.in_(touched)).group_by(column.contact)).all()
    done = last
    for contact, first, latest, journal in sorted(found, key=lambda row: row[2]):
        if journal and journal.startswith(unfinished):
            done = min(done, latest - 1)
        elif not _has_fired(run, contact) and not _fire(run, contact, (first, latest)):
            done = min(done, latest - 1)
            break
    if done > run.progress.arrival:
        run.advance(arrival=done)


def _has_fired(run: Run, contact: int) -> bool:
    with run.service.database.read() as connection:
        return bool(connection.scalar(select(requests.c.id).where(requests.c.once == run.key(f"contact{contact}"))))


def _fire(run: Run, contact: int, numbers: tuple[int, int]) -> bool:
    """Queue a contact's files, and say whether it is dealt with. A contact with none of the APIDs needs nothing."""
    request = templates.for_contact(run.config, run.schedule, contact, numbers)
    if not run.size(request):
        return True
    return run.advance([request], f"contact{contact}")

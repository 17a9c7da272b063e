"""A request that goes on for as long as its caller stays: the archive, and then each packet as it comes."""

import logging
import time
from collections.abc import Callable, Generator, Iterator
from contextlib import closing
from dataclasses import dataclass, replace

from sqlalchemy.exc import DBAPIError

from dds_server.archive.query.following import Follower
from dds_server.archive.storage.scan import Selection
from dds_server.model import filters
from dds_server.model.records import Records
from dds_server.model.refusal import Reason, Refusal
from dds_server.model.request import Submission
from dds_server.model.source import APIDS
from dds_server.service.core import Service
from dds_server.service.loglines import about
from dds_server.service.queue.leases import Claim, LeaseLostError
from dds_server.service.queue.meter import Meter
from dds_server.service.queue.ticket import State, refusal_columns
from dds_server.service.requests import direct, rules
from dds_server.service.requests.answer import as_refusal

SETTLE_EVERY = 0.5
SETTLE_AT = 256 << 10
"""The quota is charged after so many seconds, or octets."""

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Following:
    id: int


def _checked(service: Service, submission: Submission) -> Submission:
    request = submission.request
    if submission.refusal:
        return submission
    source = service.config().sources.resolve(request.data_type, request.source, request.spacecraft)
    if request.catalogue or not rules.holds_packets(source):
        fault = f"only space packets can be followed, which {source.label} does not hold"
    elif request.volume or request.sample_rate not in (None, 1):
        fault = "volume and sample_rate do not apply to following"
    else:
        return submission
    return replace(submission, refusal=Refusal(Reason.WRONG_COMBINATION, fault))


def follow(
    service: Service, account: str, submission: Submission, bare: bool, check_login: Callable[[], None] = lambda: None
) -> Generator[bytes | Following, None, None]:
    """Gives a Following, then octets; none while there is nothing new. Only a Refusal, or closing it, ends it."""
    claim, queue = direct.start(service, account, _checked(service, submission)), service.queue
    meter = Meter(service.database, service.clock, account, claim.ticket.id)
    with queue.holding(claim):
        try:
            yield Following(claim.ticket.id)
            for records in _metered(service, claim, meter):
                check_login()
                yield b"" if records is None else records.bodies.end_to_end() if bare else records.data
        except GeneratorExit:
            meter.settle(service.config())
            queue.finish(claim, State.DELIVERED, size=meter.total, count=meter.count)
            with about(claim.ticket.id):
                log.info("followed %d packets, %d octets", meter.count, meter.total)
            raise
        except (LeaseLostError, DBAPIError):
            raise
        except Exception as error:
            with about(claim.ticket.id):
                refusal = as_refusal(error)
            meter.settle(service.config())
            figures = {"size": meter.total, "count": meter.count}
            queue.finish(claim, State.ERROR, None, meter.total, **figures, **refusal_columns(refusal))
            raise refusal from None


def _metered(service: Service, claim: Claim, meter: Meter) -> Iterator[Records | None]:
    request, account, config = claim.ticket.request, claim.ticket.account or "", service.config()
    source = config.sources.resolve(request.data_type, request.source, request.spacecraft)
    apids = tuple(stream for stream in source.streams if stream in APIDS)
    follower = Follower(
        service.store, service.config, Selection(apids, filters.anchor(request.filter, service.clock()))
    )
    checked, settled = None, 0.0
    with closing(follower.records()) as flow:
        for records in flow:
            if (config := service.config()) is not checked:
                rules.check_right(checked := config, account, request)
                rules.check_service(config, config.settings.accounts[account])
            if claim.lost.is_set():
                raise LeaseLostError("the request was cancelled")
            is_late = time.monotonic() > settled + SETTLE_EVERY
            if (is_late and (records or meter.unsettled)) or meter.unsettled > SETTLE_AT:
                meter.settle(config)
                settled = time.monotonic()
            if records is None:
                yield None
                continue
            lengths = records.rows["length"]
            if count := meter.take(lengths):
                yield Records(records.rows[:count], records.data[: int(lengths[:count].sum())], records.header_size)
            if count < len(lengths):
                left = meter.left
                used = replace(left, used=left.used + meter.unsettled, system_used=left.system_used + meter.unsettled)
                used.require(int(lengths[count]))

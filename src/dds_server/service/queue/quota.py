"""The ledger of octets delivered, per UTC day. A request has at most one row in it."""

from dataclasses import dataclass

from sqlalchemy import Connection, bindparam, delete, func, insert, select, update

from dds_server.config.loading import Config
from dds_server.db.tables import charges
from dds_server.formats.times import DAY
from dds_server.model.refusal import Reason, Refusal

_TODAY = (charges.c.day == bindparam("today")) & (charges.c.request != bindparam("without"))
_USED = select(
    func.sum(charges.c.size).filter(charges.c.account == bindparam("whose")), func.sum(charges.c.size)
).where(_TODAY)
_CHARGE = insert(charges)
_REFUND = delete(charges).where(charges.c.request == bindparam("refunded"))


@dataclass(frozen=True)
class Allowance:
    """An account's quota and use today, and those of all accounts together."""

    quota: int | None
    used: int
    system_quota: int
    system_used: int

    @property
    def remaining(self) -> int:
        own = self.system_quota if self.quota is None else self.quota - self.used
        return max(0, min(own, self.system_quota - self.system_used))

    def require(self, size: int, field: str = "", at_least: bool = False) -> None:
        for reason, whose, quota, used in (
            (Reason.QUOTA_EXCEEDED, "the account's", self.quota, self.used),
            (Reason.SYSTEM_QUOTA_EXCEEDED, "the system's", self.system_quota, self.system_used),
        ):
            if quota is not None and used + size > quota:
                left = f"{max(0, quota - used)} of {whose} {quota} are left until midnight UTC"
                raise Refusal(reason, f"{'at least ' * at_least}{size} octets are needed; {left}", field)


def use_today(connection: Connection, now: int, without: int = 0) -> dict[str, int]:
    query = select(charges.c.account, func.sum(charges.c.size)).where(charges.c.day == now // DAY)
    rows = connection.execute(query.where(charges.c.request != without).group_by(charges.c.account))
    return {account: int(size) for account, size in rows}


def allowance(connection: Connection, config: Config, account: str, now: int, without: int = 0) -> Allowance:
    """`without` is a request whose own earlier charge is left out."""
    own, by_all = connection.execute(_USED, {"today": now // DAY, "without": without, "whose": account}).one()
    settings, system = config.account(account), config.settings.limits.daily_quota
    return Allowance(settings.daily_quota if settings else 0, int(own or 0), system, int(by_all or 0))


def charge(connection: Connection, config: Config, account: str, request: int, size: int, now: int) -> None:
    """Check and charge in the caller's write transaction. A new attempt replaces the last one's charge."""
    allowance(connection, config, account, now, request).require(size)
    refund(connection, request)
    connection.execute(_CHARGE, {"request": request, "account": account, "day": now // DAY, "size": size})


def refund(connection: Connection, request: int, taken: int = 0) -> None:
    if taken:
        connection.execute(
            update(charges).where(charges.c.request == request, charges.c.size > taken).values(size=taken)
        )
    else:
        connection.execute(_REFUND, {"refunded": request})

"""Quotas, and the charges against them: the octets delivered on each UTC day. A request has at most one charge."""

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
        """The octets that the account can still be sent today."""
        left = self.system_quota - self.system_used
        if self.quota is not None:
            left = min(left, self.quota - self.used)
        return max(0, left)

    def require(self, size: int, field: str = "", at_least: bool = False) -> None:
        """Raise a Refusal if a quota has no room for so many octets. With `at_least`, the true size may be more."""
        needed = f"at least {size}" if at_least else str(size)
        for reason, whose, quota, used in (
            (Reason.QUOTA_EXCEEDED, "the account's", self.quota, self.used),
            (Reason.SYSTEM_QUOTA_EXCEEDED, "the system's", self.system_quota, self.system_used),
        ):
            if quota is not None and used + size > quota:
                left = f"{max(0, quota - used)} of {whose} {quota} are left until midnight UTC"
                raise Refusal(reason, f"{needed} octets are needed; {left}", field)


def use_today(connection: Connection, now: int, without: int = 0) -> dict[str, int]:
    """Return the octets charged today to each account. `without` is a request whose charge is left out."""
    query = select(charges.c.account, func.sum(charges.c.size)).where(_TODAY).group_by(charges.c.account)
    rows = connection.execute(query, {"today": now // DAY, "without": without})
    return {account: int(size) for account, size in rows}


def allowance(connection: Connection, config: Config, account: str, now: int, without: int = 0) -> Allowance:
    """Read an account's allowance. `without` is a request whose own earlier charge is left out."""
    own, by_all = connection.execute(_USED, {"today": now // DAY, "without": without, "whose": account}).one()
    settings = config.account(account)
    quota = settings.daily_quota if settings else 0
    return Allowance(quota, int(own or 0), config.settings.limits.daily_quota, int(by_all or 0))


def charge(connection: Connection, config: Config, account: str, request: int, size: int, now: int) -> None:
    """Check and charge in the caller's write transaction. A new attempt replaces the last one's charge."""
    allowance(connection, config, account, now, request).require(size)
    _replace_charge(connection, account, request, size, now)


def add_to_charge(connection: Connection, account: str, request: int, size: int, now: int) -> None:
    """Add octets to a request's charge of today, unchecked. A negative size gives some back."""
    its_charge = select(charges.c.size).where(charges.c.request == request, charges.c.day == now // DAY)
    earlier = connection.scalar(its_charge) or 0
    charged = max(earlier + size, 0)  # what is given back may have been charged before midnight
    _replace_charge(connection, account, request, charged, now)


def _replace_charge(connection: Connection, account: str, request: int, size: int, now: int) -> None:
    refund(connection, request)
    connection.execute(_CHARGE, {"request": request, "account": account, "day": now // DAY, "size": size})


def refund(connection: Connection, request: int, taken: int = 0) -> None:
    """Lower a request's charge to the octets that were `taken`."""
    if taken:
        is_higher = (charges.c.request == request) & (charges.c.size > taken)
        connection.execute(update(charges).where(is_higher).values(size=taken))
    else:
        connection.execute(_REFUND, {"refunded": request})

"""Web sessions and API tokens. Only their digests are stored, and they end with the account's password."""

import hashlib
import secrets
from typing import Any

from sqlalchemy import delete, insert, select

from dds_server.config.settings import Account
from dds_server.db.tables import tokens
from dds_server.errors import UsageError
from dds_server.formats.times import HOUR
from dds_server.service.core import Service

SESSION, API = "session", "api"
SESSION_LENGTH = 12 * HOUR
MAX_TOKENS = 50


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()


def _credential(account: Account | None) -> str:
    return _digest(account.password or "") if account else ""


def issue(service: Service, account: str, kind: str, label: str = "") -> str:
    if kind == API and len(api_tokens(service, account)) >= MAX_TOKENS:
        raise UsageError(f"An account may have {MAX_TOKENS} tokens; revoke one first.")
    secret, now = f"dds_{secrets.token_urlsafe(32)}", service.clock()
    row = {"digest": _digest(secret), "account": account, "kind": kind, "label": label, "created_at": now}
    ends = {
        "credential": _credential(service.config().account(account)),
        "expires_at": now + SESSION_LENGTH if kind == SESSION else None,
    }
    with service.database.write() as connection:
        connection.execute(insert(tokens), row | ends)
    return secret


def holder(service: Service, secret: str, kind: str) -> str | None:
    """The account that a secret stands for. Whether that is enabled is the caller's question."""
    with service.database.read() as connection:
        row = connection.execute(
            select(tokens).where(tokens.c.digest == _digest(secret), tokens.c.kind == kind)
        ).first()
    if row is None or (row.expires_at and row.expires_at < service.clock()):
        return None
    return str(row.account) if row.credential == _credential(service.config().account(row.account)) else None


def api_tokens(service: Service, account: str) -> list[Any]:
    own = (tokens.c.account == account) & (tokens.c.credential == _credential(service.config().account(account)))
    with service.database.read() as connection:
        return list(connection.execute(select(tokens).where(own, tokens.c.kind == API).order_by(tokens.c.id)))


def revoke(service: Service, account: str, number: int) -> None:
    with service.database.write() as connection:
        connection.execute(delete(tokens).where(tokens.c.account == account, tokens.c.id == min(abs(number), 1 << 62)))


def end_session(service: Service, secret: str) -> None:
    with service.database.write() as connection:
        connection.execute(delete(tokens).where(tokens.c.digest == _digest(secret)))

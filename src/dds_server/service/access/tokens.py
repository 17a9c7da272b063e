"""Web sessions and API tokens. Only their digests are stored, and they end with the account's password."""

import hashlib
import secrets
from typing import Any

from sqlalchemy import delete, insert, select

from dds_server.db.tables import tokens
from dds_server.errors import UsageError
from dds_server.formats.times import HOUR
from dds_server.service.core import Service

SESSION = "session"
API = "api"
SESSION_LENGTH = 12 * HOUR
MAX_TOKENS = 50

_LARGEST_NUMBER = 1 << 62
"""No token has this number, and the database can still compare it."""


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()


def _credential(service: Service, name: str) -> str:
    """Return a digest of an account's stored password. A token counts only while that stays the same."""
    account = service.config().account(name)
    if not account:
        return ""
    return _digest(account.password or "")


def issue(service: Service, account: str, kind: str, label: str = "") -> str:
    """Make a session or an API token, and return its secret, which cannot be had again."""
    if kind == API and len(api_tokens(service, account)) >= MAX_TOKENS:
        raise UsageError(f"An account may have {MAX_TOKENS} tokens; revoke one first.")
    secret = f"dds_{secrets.token_urlsafe(32)}"
    now = service.clock()
    row = {
        "digest": _digest(secret),
        "account": account,
        "kind": kind,
        "label": label,
        "created_at": now,
        "credential": _credential(service, account),
        "expires_at": now + SESSION_LENGTH if kind == SESSION else None,
    }
    with service.database.write() as connection:
        connection.execute(insert(tokens), row)
    return secret


def holder(service: Service, secret: str, kind: str) -> str | None:
    """Find the account that a secret stands for. The caller must check that it is enabled."""
    query = select(tokens).where(tokens.c.digest == _digest(secret), tokens.c.kind == kind)
    with service.database.read() as connection:
        row = connection.execute(query).first()
    if row is None:
        return None
    has_expired = row.expires_at and row.expires_at < service.clock()
    if has_expired or row.credential != _credential(service, row.account):
        return None
    return str(row.account)


def api_tokens(service: Service, account: str) -> list[Any]:
    """List the rows of an account's API tokens that still count, the oldest first."""
    own = (tokens.c.account == account) & (tokens.c.credential == _credential(service, account))
    with service.database.read() as connection:
        return list(connection.execute(select(tokens).where(own, tokens.c.kind == API).order_by(tokens.c.id)))


def revoke(service: Service, account: str, number: int) -> None:
    number = min(abs(number), _LARGEST_NUMBER)
    with service.database.write() as connection:
        connection.execute(delete(tokens).where(tokens.c.account == account, tokens.c.id == number))


def end_session(service: Service, secret: str) -> None:
    with service.database.write() as connection:
        connection.execute(delete(tokens).where(tokens.c.digest == _digest(secret)))

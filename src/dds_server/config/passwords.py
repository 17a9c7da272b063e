"""Password hashes. One costs about 0.1 s and 64 MiB, so one runs at a time and successes are remembered."""

import hmac
import secrets
import threading
import unicodedata

from argon2 import PasswordHasher
from argon2.exceptions import InvalidHashError, VerificationError

MAX_LENGTH = 1024

_hasher = PasswordHasher()
_one_at_a_time = threading.Lock()
_key = secrets.token_bytes(32)
_proven: dict[str, bytes] = {}
"""For each stored hash, a quick keyed digest of the password that matched it."""


def _octets(password: str) -> bytes:
    """Encode a password in its composed form, since keyboards differ in how they type an accent."""
    return unicodedata.normalize("NFC", password).encode(errors="replace")


def hash_password(password: str) -> str:
    with _one_at_a_time:
        return _hasher.hash(_octets(password))


def verify(stored: str | None, password: str) -> bool:
    """Say whether a password matches a hash. With no hash it takes as long, so timing shows no account names."""
    if len(password) > MAX_LENGTH:
        return False
    if stored is None:
        hash_password(password)
        return False
    digest = hmac.digest(_key, _octets(password), "sha256")
    if hmac.compare_digest(_proven.get(stored, b""), digest):
        return True
    with _one_at_a_time:
        if hmac.compare_digest(_proven.get(stored, b""), digest):  # another thread may have proved it meanwhile
            return True
        try:
            _hasher.verify(stored, _octets(password))
        except (VerificationError, InvalidHashError):
            return False
        _proven[stored] = digest
    return True

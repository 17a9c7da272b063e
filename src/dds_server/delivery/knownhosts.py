"""Which keys an SSH server may have, from a line of the configuration or from OpenSSH's known_hosts."""

import base64
import binascii
import hmac
import re
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from dds_server.config.settings import Target
from dds_server.errors import DeliveryError
from dds_server.formats.text import decode

_USERS_OWN = "~/.ssh/known_hosts"


@dataclass
class KnownKeys:
    trusted: dict[bytes, str] = field(default_factory=dict)
    """Each key as it is on the wire, with its type."""
    revoked: set[bytes] = field(default_factory=set)
    has_authority: bool = False

    def verify(self, key: bytes, fingerprint: str) -> None:
        """Raise DeliveryError unless the key is trusted and not revoked."""
        if key in self.revoked:
            raise DeliveryError(f"the host's key {fingerprint} is revoked in known_hosts")
        if key in self.trusted:
            return
        if self.trusted:
            raise DeliveryError(f"the host's key {fingerprint} does not match the one that is known for it")
        certificates = "; host certificates (@cert-authority) are not supported" if self.has_authority else ""
        raise DeliveryError(
            f"the host's key is not known{certificates}; if {fingerprint} is right, set host_key or known_hosts"
        )


def _fits(pattern: str, host: str) -> bool:
    expression = re.escape(pattern).replace(r"\*", ".*").replace(r"\?", ".")
    return bool(re.fullmatch(expression, host))


def _matches(patterns: str, host: str) -> bool:
    """Say whether a line is for the host.

    As in sshd(8), it has a hashed name, or a list of names with wildcards, of which ! excludes.
    """
    if patterns.startswith("|1|"):
        salt, _, digest = patterns[3:].partition("|")
        return hmac.digest(base64.b64decode(salt), host.encode(), "sha1") == base64.b64decode(digest)
    fitting = [pattern for pattern in patterns.lower().split(",") if _fits(pattern.lstrip("!"), host)]
    return bool(fitting) and not any(pattern.startswith("!") for pattern in fitting)


def _read(text: str, host: str) -> KnownKeys:
    """Gather the host's keys from lines of known_hosts. A line that makes no sense is skipped, as OpenSSH does."""
    known = KnownKeys()
    for words in map(str.split, text.splitlines()):
        marker = None
        if words and words[0].startswith("@"):
            marker = words.pop(0)
        with suppress(binascii.Error, ValueError):
            if len(words) < 3 or words[0].startswith("#") or not _matches(words[0], host):
                continue
            key = base64.b64decode(words[2], validate=True)
            if marker is None:
                known.trusted[key] = words[1]
            elif marker == "@revoked":
                known.revoked.add(key)
            elif marker == "@cert-authority":
                known.has_authority = True
    return known


def known_keys(target: Target) -> KnownKeys:
    """Read the keys of a target's host from its host_key, else its known_hosts, else the user's own file."""
    host = target.host if target.port == 22 else f"[{target.host}]:{target.port}"
    if target.host_key:
        known = _read(f"* {target.host_key}", host)
        if not known.trusted:
            raise DeliveryError('host_key must be a public key\'s line, such as "ssh-ed25519 AAAA..."')
        return known
    if target.known_hosts:
        return _read(decode(target.known_hosts.read_bytes()), host)
    with suppress(OSError, RuntimeError):  # a service's user may have no home
        return _read(decode(Path(_USERS_OWN).expanduser().read_bytes()), host)
    return KnownKeys()

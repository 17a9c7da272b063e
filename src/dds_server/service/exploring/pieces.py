"""A reply in pieces, so that a page which asks again is neither sent nor charged for those that it has."""

import hashlib
import json
from collections.abc import Collection, Iterable
from typing import Any

from dds_server.service.core import Service
from dds_server.service.exploring.browsing import pay

_DIGITS = 12


def sell(service: Service, account: str, pieces: Iterable[Any], seen: Collection[str]) -> dict[str, Any]:
    """Give the digests of all pieces as `order`, and as `fresh` the pieces whose digests are not among those seen."""
    order = []
    fresh = {}
    size = 0
    for piece in pieces:
        octets = json.dumps(piece, separators=(",", ":")).encode()
        digest = hashlib.sha256(octets).hexdigest()[:_DIGITS]
        order.append(digest)
        if digest not in seen:
            fresh[digest] = piece
            size += len(octets)
    if size:
        pay(service, account, size)
    return {"order": order, "fresh": fresh}

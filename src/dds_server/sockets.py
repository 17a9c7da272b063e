"""Noticing that a TCP peer has vanished, as one does that loses its power or its cable."""

import math
import socket
from contextlib import suppress

VANISHED_AFTER = 30
"""Seconds without an answer after which a link's peer or a feed's reader counts as gone."""

_LONGEST_SILENCE = 20
"""Seconds before the first probe. Firewalls forget connections that are silent for long."""
_LONGEST_INTERVAL = 10
"""Seconds between probes, unless that would take too many of them."""
_MOST_PROBES = 127
"""Linux refuses more."""


def watch_peer(connection: socket.socket, seconds: float = VANISHED_AFTER) -> list[tuple[int, int, int]]:
    """Make a connection fail with ETIMEDOUT when its peer has not answered for so long, and return the options set.

    Connections inherit this from their listener. An option that the system lacks or refuses is left out.

    Keepalive probes a silent connection, but rests while data is unacknowledged. TCP_USER_TIMEOUT (RFC 5482) covers
    that, and counts from when the data was sent. It also ends a living peer whose buffer stays full, so `seconds` must
    be no less than the time for which the peer may take nothing.
    """
    taken = []
    for option in _wanted_options(seconds):
        with suppress(OSError):
            connection.setsockopt(*option)
            taken.append(option)
    return taken


def vanishing_options(seconds: float) -> list[tuple[int, int, int]]:
    """Return what `watch_peer` sets on this system, as arguments of `setsockopt`.

    It is for a library that makes its own sockets.
    """
    with socket.socket() as trial:
        return watch_peer(trial, seconds)


def _wanted_options(seconds: float) -> list[tuple[int, int, int]]:
    """List the options that end a connection after so many seconds, as far as this system has names for them."""
    silence = math.ceil(min(seconds / 2, _LONGEST_SILENCE))
    preferred_interval = min(seconds / 6, _LONGEST_INTERVAL)
    shortest_interval = seconds / _MOST_PROBES
    interval = math.ceil(max(preferred_interval, shortest_interval))
    probes = max(math.ceil((seconds - silence) / interval), 1)
    values = {
        "TCP_KEEPIDLE": silence,
        "TCP_KEEPALIVE": silence,  # its name on macOS
        "TCP_KEEPINTVL": interval,
        "TCP_KEEPCNT": probes,
        "TCP_USER_TIMEOUT": math.ceil(seconds * 1000),
    }
    options = [(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)]
    for name, value in values.items():
        if hasattr(socket, name):
            options.append((socket.IPPROTO_TCP, getattr(socket, name), value))
    return options

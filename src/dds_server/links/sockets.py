"""Sockets as links and feeds need them."""

import socket
import struct
from contextlib import suppress
from typing import Any

from dds_server.formats.addresses import Endpoint

RECEIVE_BUFFER = 16 << 20
"""What is asked of the kernel for UDP. Without privileges, net.core.rmem_max caps it."""

_KEEPALIVE = {"TCP_KEEPIDLE": 15, "TCP_KEEPINTVL": 5, "TCP_KEEPCNT": 3}
_SO_RCVBUFFORCE, _SO_MEMINFO = 33, 55
_MEMINFO = struct.Struct("9I")


def resolve(endpoint: Endpoint) -> tuple[socket.AddressFamily, Any]:
    """IPv4 if the name has both."""
    found = socket.getaddrinfo(endpoint.host, endpoint.port, type=socket.SOCK_STREAM)
    family, *_, address = min(found, key=lambda one: one[0] != socket.AF_INET)
    return family, address


def listen(endpoint: Endpoint, interface: str | None = None) -> socket.socket:
    family, address = resolve(endpoint)
    if endpoint.scheme == "tcp":
        return socket.create_server(address, family=family)
    listener = socket.socket(family, socket.SOCK_DGRAM)
    try:
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, RECEIVE_BUFFER)
        with suppress(OSError):
            listener.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, RECEIVE_BUFFER)
        if endpoint.is_multicast:
            listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            group = socket.inet_aton(endpoint.host) + socket.inet_aton(interface or "0.0.0.0")
            listener.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, group)
        listener.bind(address)
    except OSError:
        listener.close()
        raise
    return listener


def sender(endpoint: Endpoint, interface: str | None, ttl: int) -> tuple[socket.socket, Any]:
    """For UDP, with the address to send to. It is not connected, so that a receiver may come and go."""
    family, address = resolve(endpoint)
    made = socket.socket(family, socket.SOCK_DGRAM)
    if endpoint.is_multicast:
        made.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_TTL, ttl)
        made.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, socket.inet_aton(interface or "0.0.0.0"))
    return made, address


def watch_peer(connection: socket.socket) -> None:
    """A peer that has vanished is noticed in half a minute."""
    connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    for name, value in _KEEPALIVE.items():
        if hasattr(socket, name):
            connection.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), value)


def kernel_drops(listener: socket.socket) -> int | None:
    """Datagrams that found its buffer full. None where the system does not say."""
    try:
        return int(_MEMINFO.unpack(listener.getsockopt(socket.SOL_SOCKET, _SO_MEMINFO, _MEMINFO.size))[-1])
    except (OSError, struct.error):
        return None

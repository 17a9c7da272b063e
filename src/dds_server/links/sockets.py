"""Sockets as links and feeds need them."""

import os
import socket
import struct
from contextlib import suppress
from typing import Any

from dds_server.formats.addresses import Endpoint
from dds_server.sockets import watch_peer as watch_peer

RECEIVE_BUFFER = 16 << 20
"""What is asked of the kernel for UDP. Without privileges, net.core.rmem_max caps it."""

_SO_RCVBUFFORCE = 33
_SO_MEMINFO = 55
"""Options of Linux that Python has no names for."""
_MEMINFO = struct.Struct("9I")


def addresses(endpoint: Endpoint) -> list[tuple[socket.AddressFamily, Any]]:
    """Return all addresses of a name, with those of IPv4 first."""
    found = socket.getaddrinfo(endpoint.host, endpoint.port, type=socket.SOCK_STREAM)
    distinct = dict.fromkeys((family, address) for family, *_, address in found)
    return sorted(distinct, key=lambda one: one[0] != socket.AF_INET)


def resolve(endpoint: Endpoint) -> tuple[socket.AddressFamily, Any]:
    """Return the first address of a name."""
    return addresses(endpoint)[0]


def listen(endpoint: Endpoint, interface: str | None = None) -> socket.socket:
    """Open a TCP listener or a bound UDP socket. `interface` is the address on which to join a multicast group."""
    family, address = resolve(endpoint)
    if endpoint.scheme == "tcp":
        return socket.create_server(address, family=family)
    listener = socket.socket(family, socket.SOCK_DGRAM)
    try:
        _enlarge_buffer(listener)
        if endpoint.is_multicast:
            listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            group = socket.inet_aton(endpoint.host) + socket.inet_aton(interface or "0.0.0.0")
            listener.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, group)
        listener.bind(address)
    except OSError:
        listener.close()
        raise
    return listener


def _enlarge_buffer(listener: socket.socket) -> None:
    """Take as large a buffer as the system gives. Linux caps a size that is too large, but macOS and BSD refuse it."""
    usual = listener.getsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF)
    size = RECEIVE_BUFFER
    while size > usual:
        for option in (_SO_RCVBUFFORCE, socket.SO_RCVBUF):
            with suppress(OSError):
                listener.setsockopt(socket.SOL_SOCKET, option, size)
                return
        size //= 2


def sender(endpoint: Endpoint, interface: str | None, ttl: int) -> tuple[socket.socket, Any]:
    """Return a UDP socket, and the address to send to. It is not connected, so that a receiver may come and go."""
    family, address = resolve(endpoint)
    made = socket.socket(family, socket.SOCK_DGRAM)
    if endpoint.is_multicast:
        made.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_TTL, ttl)
        made.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, socket.inet_aton(interface or "0.0.0.0"))
    return made, address


def raise_pending_error(connection: socket.socket) -> None:
    """Raise the fault that a connection has met since the last call on it, if there is one."""
    if code := connection.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR):
        raise OSError(code, os.strerror(code))


def kernel_drops(listener: socket.socket) -> int | None:
    """Count the datagrams that found the socket's buffer full. Return None where the system does not say."""
    try:
        return int(_MEMINFO.unpack(listener.getsockopt(socket.SOL_SOCKET, _SO_MEMINFO, _MEMINFO.size))[-1])
    except (OSError, struct.error):
        return None

"""Where a link or a feed is, and who may reach it."""

import re
from collections.abc import Collection
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network, ip_address, ip_network
from typing import NamedTuple

from dds_server.errors import FormatError
from dds_server.formats.text import quote

Network = IPv4Network | IPv6Network

_ENDPOINT = re.compile(
    r"""(?P<scheme>udp|tcp)://
    (?: (?: \[(?P<ipv6>[0-9a-f:.]+)\] | (?P<host>[\w-]{1,63}(?:\.[\w-]{1,63})*|) ) : )?
    (?P<port>\d{1,5}) /?""",
    re.VERBOSE | re.ASCII,
)
_HIGHEST_PORT = 65535


class Endpoint(NamedTuple):
    scheme: str
    host: str
    port: int

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{self.scheme}://{host}:{self.port}"

    @property
    def _address(self) -> IPv4Address | IPv6Address | None:
        try:
            return ip_address(self.host)
        except ValueError:
            return None

    @property
    def is_loopback(self) -> bool:
        return self.host == "localhost" or bool(self._address and self._address.is_loopback)

    @property
    def is_multicast(self) -> bool:
        return bool(self._address and self._address.is_multicast)


def parse_endpoint(text: str) -> Endpoint:
    """Read a URL of UDP or TCP. With no host, it is on loopback.

    >>> str(parse_endpoint("UDP://:10015")), parse_endpoint("tcp://[::1]:7/").host
    ('udp://127.0.0.1:10015', '::1')
    """
    match = _ENDPOINT.fullmatch(text.strip().lower())
    if not match or int(match["port"]) > _HIGHEST_PORT:
        raise FormatError(f'{quote(text)} is not of the form "udp://127.0.0.1:10015" or "tcp://host:port"')
    host = match["ipv6"] or match["host"] or "127.0.0.1"
    return Endpoint(match["scheme"], host, int(match["port"]))


def parse_network(text: str) -> Network:
    try:
        return ip_network(text.strip(), strict=False)
    except ValueError:
        raise FormatError(f'{quote(text)} is no address or network, such as "192.0.2.0/24"') from None


def is_allowed(host: str, networks: Collection[Network]) -> bool:
    """Say whether a host is in one of the networks. With none, we listen on loopback, where anybody is allowed."""
    address = ip_address(host.partition("%")[0])
    address = getattr(address, "ipv4_mapped", None) or address
    return not networks or any(address in network for network in networks)

"""Choosing the proxy for one server from the environment. httpx would fail on entries that are about other hosts."""

import ipaddress
from dataclasses import dataclass, field
from urllib.request import getproxies

_USUAL_PORTS = {"http": 80, "https": 443}


@dataclass(frozen=True)
class Proxy:
    """A proxy's address, and the environment variable that names it."""

    url: str = field(repr=False)
    variable: str

    def __str__(self) -> str:
        """Name it without its password, even if that has characters which make the address unreadable."""
        after_scheme = self.url.partition("://")[2]
        address = after_scheme.rpartition("@")[2].rstrip("/")
        return f"the proxy {address} (${self.variable})"


def proxy_for(scheme: str, host: str, port: int | None) -> Proxy | None:
    """Find the proxy that the environment names for a server, unless $NO_PROXY exempts it."""
    settings = getproxies()
    exemptions = settings.get("no", "").lower().replace(",", " ").split()
    for entry in exemptions:
        if _exempts(_hosts_in(entry, scheme), host, port or _USUAL_PORTS.get(scheme)):
            return None
    for key in (scheme, "all"):
        if url := settings.get(key):
            return Proxy(url if "://" in url else f"http://{url}", f"{key.upper()}_PROXY")
    return None


def _hosts_in(entry: str, scheme: str) -> str:
    """Take the host and port from an entry that is a URL of this scheme. One with no host stands for all."""
    own_scheme, is_url, rest = entry.partition("://")
    if is_url and own_scheme in (scheme, "all"):
        return rest.partition("/")[0] or "*"
    return entry


def _exempts(entry: str, host: str, port: int | None) -> bool:
    """Say whether an entry is `*`, a network with this host, or its name or domain. It may have a port."""
    has_port = entry.count(":") == 1 or "]:" in entry
    if has_port:
        entry, _, own_port = entry.rpartition(":")
        if own_port != str(port):
            return False
    if entry == "*":
        return True
    try:
        network = ipaddress.ip_network(entry.replace("[", "").replace("]", ""), strict=False)
        return ipaddress.ip_address(host) in network
    except ValueError:
        domain = entry.lstrip("*.")
        return host == domain or host.endswith(f".{domain}")

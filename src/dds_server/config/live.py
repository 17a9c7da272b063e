"""The tables of dds.toml for links and feeds."""

from ipaddress import IPv4Address
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, PlainValidator, model_validator

from dds_server.config.values import Integer, Lower, Octet, Period, Table, Text, Words, as_list, lasting
from dds_server.formats.addresses import Endpoint, Network, parse_endpoint, parse_network
from dds_server.formats.text import quote
from dds_server.formats.times import HOUR, MINUTE

MAX_LINKS = 32
"""The most links, and also the most feeds."""


def _networks(value: Any) -> tuple[Network, ...]:
    return tuple(map(parse_network, as_list(value)))


def _interface(value: Any) -> str:
    try:
        return str(IPv4Address(str(value).strip()))
    except ValueError:
        raise ValueError(f'{quote(str(value))} is no IPv4 address, such as "192.0.2.1"') from None


Place = Annotated[Endpoint, BeforeValidator(lambda value: parse_endpoint(str(value)))]
Networks = Annotated[Any, PlainValidator(_networks)]
Number = Annotated[Integer, Field(ge=0, le=65535)]


class _Socket(Table):
    """The keys that links and feeds share."""

    listen: Place | None = None
    allow: Networks = ()
    interface: Annotated[str, BeforeValidator(_interface)] | None = None
    enabled: bool = True

    def _check(self, key: str, scheme: str, peer: Endpoint | None) -> None:
        """Check that there is one usable place: `listen`, or else the `peer` that `key` names."""
        if bool(self.listen) == bool(peer):
            raise ValueError(f"give exactly one of listen and {key}")
        if peer and (peer.scheme != scheme or not peer.port):
            raise ValueError(f'{key} must be of the form "{scheme}://host:port"')
        if self.listen and not self.listen.is_loopback and not self.allow:
            raise ValueError('there is no login, so allow is required unless it listens on loopback: ["192.0.2.0/24"]')
        place = self.listen or peer
        if place and place.is_multicast and (place.scheme != "udp" or ":" in place.host):
            raise ValueError("multicast is for UDP over IPv4")


class Link(_Socket):
    """A socket on which packets come in."""

    connect: Place | None = None
    format: Annotated[Literal["raw", "frames", "kiss", "edu"], Lower] = "raw"
    station: Number = 0
    channel: Number = 0
    silence: Annotated[Period, lasting(most=HOUR)] = MINUTE

    @model_validator(mode="after")
    def _has_one_place(self) -> Self:
        self._check("connect", "tcp", self.connect)
        return self

    @property
    def endpoint(self) -> Endpoint:
        place = self.listen or self.connect
        assert place
        return place


class Feed(_Socket):
    """A socket on which an account's packets go out as they come."""

    account: Text
    sources: Annotated[Words, Field(min_length=1)]
    send: Place | None = None
    format: Annotated[Literal["raw", "dds", "edu"], Lower] = "raw"
    ttl: Octet = 1

    @model_validator(mode="after")
    def _has_one_place(self) -> Self:
        self._check("send", "udp", self.send)
        if self.listen and self.listen.scheme != "tcp":
            raise ValueError('a feed listens on TCP only; for UDP, write send = "udp://host:port"')
        return self

    @property
    def endpoint(self) -> Endpoint:
        place = self.listen or self.send
        assert place
        return place

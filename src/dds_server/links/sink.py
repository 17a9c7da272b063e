"""Where a link's decoders put what they find."""

from typing import Protocol

from dds_server.formats.columns import Integers
from dds_server.formats.framing.chunks import Slices


class Sink(Protocol):
    def accept(self, packets: Slices, received: Integers, channels: Integers | None, checked: bool = False) -> None:
        """Take packets. `checked` says that their CRCs have been checked already."""

    def reject(self, octets: bytes, cause: str) -> None: ...

    def lose_frames(self, count: int) -> None: ...

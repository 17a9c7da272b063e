"""Reading fields one after another, with faults that give their offset."""

from dds_server.errors import FormatError


class Cursor:
    """A position in some octets, which moves on with each field that is read."""

    def __init__(self, data: bytes, position: int = 0) -> None:
        self._data = data
        self.position = position

    @property
    def remaining(self) -> int:
        return len(self._data) - self.position

    def take(self, size: int) -> bytes:
        if size > self.remaining:
            raise FormatError(f"a field needs {size} octets, but {self.remaining} remain", self.position)
        self.position += size
        return self._data[self.position - size : self.position]

    def number(self, size: int, after: int = 0) -> int:
        """Read a big-endian number of `size` octets, which comes `after` so many spare ones."""
        return int.from_bytes(self.take(after + size)[after:])

    def text(self, size: int) -> str:
        """Read a text, less the spaces and zeros that pad it."""
        return self.take(size).decode("latin-1").strip(" \0")

    def each(self, size: int, least: int, after: int = 0) -> range:
        """Read a count of items that have at least `least` octets each, and return a range to loop over.

        A count that cannot fit is refused at once.
        """
        count = self.number(size, after)
        if count * least > self.remaining:
            raise FormatError(
                f"a count of {count} overruns the {self.remaining} octets that remain", self.position - size
            )
        return range(count)

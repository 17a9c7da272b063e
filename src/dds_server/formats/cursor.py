"""Reading fields one after another, with faults that give their offset."""

from dds_server.errors import FormatError


class Cursor:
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
        """`after` so many spare octets."""
        return int.from_bytes(self.take(after + size)[after:])

    def text(self, size: int) -> str:
        return self.take(size).decode("latin-1").strip(" \0")

    def each(self, size: int, least: int, after: int = 0) -> range:
        """A count of items that have at least `least` octets each. One that cannot fit is refused at once."""
        count = self.number(size, after)
        if count * least > self.remaining:
            raise FormatError(
                f"a count of {count} overruns the {self.remaining} octets that remain", self.position - size
            )
        return range(count)

"""The kinds of value that dds.toml and profiles share."""

import difflib
import re
from datetime import date, datetime
from pathlib import Path
from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, ValidationInfo, model_validator

from dds_server.errors import FormatError
from dds_server.formats.crontab import parse_crontab
from dds_server.formats.text import parse_integer, parse_size, quote
from dds_server.formats.times import SECOND, format_span, from_datetime, parse_retention, parse_span, parse_time
from dds_server.model.source import APIDS

LAST_OCTET = 65541
"""The last offset in the longest space packet."""


class Table(BaseModel):
    """A TOML table whose keys are all known, in any letter case."""

    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _lower_keys(cls, data: Any) -> Any:
        if not isinstance(data, dict):
            return data
        lowered = {key.strip().lower(): value for key, value in data.items()}
        if len(lowered) < len(data):
            raise ValueError("a key is given twice, in different letter case")
        return lowered


def parse_apids(text: str) -> list[int]:
    """Read APIDs and ranges of them, such as "256,0x104-264"."""
    apids: set[int] = set()
    for part in text.split(","):
        first, dash, last = part.partition("-")
        low = parse_integer(first)
        high = parse_integer(last) if dash else low
        if low not in APIDS or high not in APIDS or low > high:
            raise FormatError(f"{quote(part)} is no APID or rising range of APIDs; they run from 0 to 2047")
        apids.update(range(low, high + 1))
    return sorted(apids)


def _integer(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("must be a number")
    return parse_integer(value) if isinstance(value, str) else value


def _size(value: Any) -> int:
    return parse_size(str(value))


def _span(value: Any) -> int:
    return parse_span(str(value))


def _positive(value: int) -> int:
    if value <= 0:
        raise ValueError("must be more than zero")
    return value


def lasting(least: int = 0, most: int | None = None, unit: int = 1) -> AfterValidator:
    """Make a validator that bounds a span. The message of a `Field` would state the bounds in microseconds."""

    def check(span: int) -> int:
        if span < least:
            raise ValueError(f"must be at least {format_span(least)}")
        if most is not None and span > most:
            raise ValueError(f"must be at most {format_span(most)}")
        if span % unit:
            raise ValueError(f"must be a multiple of {format_span(unit)}")
        return span

    return AfterValidator(check)


def _time(value: Any) -> int:
    if isinstance(value, datetime):
        return from_datetime(value)
    if isinstance(value, date):
        return parse_time(value.isoformat())
    return parse_time(str(value))


def _cron(value: str) -> str:
    parse_crontab(value)
    return " ".join(value.split())


def _zone(value: str) -> str:
    """Return a zone's name as the time zone database spells it."""
    import zoneinfo

    known = {name.lower(): name for name in zoneinfo.available_timezones() - {"localtime", "Factory"}}
    wanted = value.lower().replace(" ", "_")
    if wanted in known:
        return known[wanted]
    of_the_city = sorted(name for name in known if name.endswith(f"/{wanted}"))
    alike = of_the_city or difflib.get_close_matches(wanted, known, 1, 0.8)
    advice = f"did you mean {known[alike[0]]}?" if alike else 'name one such as "Europe/Berlin"'
    raise ValueError(f"{quote(value)} is no time zone; {advice}")


def parse_path(text: str) -> Path:
    """Read a path, which may start with ~ or ~user. Raises FormatError if no file can have it."""
    if "\0" in text:
        raise FormatError(f"{quote(text)} is no path: it holds a null character")
    try:
        return Path(text.strip()).expanduser()
    except RuntimeError:
        raise FormatError(f"{quote(text)} starts at the home folder of an unknown user; your own is ~/") from None


def locate(value: Any, info: ValidationInfo) -> Path:
    """Read a path. A relative one starts at the folder of the file that is being validated."""
    if not isinstance(value, str | Path) or not str(value).strip():
        raise ValueError("must be a path in quotes")
    folder: Path = (info.context or {}).get("folder", Path())
    return folder / parse_path(str(value))


def _address(value: Any) -> tuple[str, int]:
    """Read a host and a port. A port alone is on loopback."""
    match = re.fullmatch(r"(?:\[?(.*?)\]?:)?(\d{1,5})", str(value).strip())
    if not match or int(match[2]) > 65535:
        raise ValueError(f'{quote(str(value))} is not an address; write it as "127.0.0.1:2121"')
    return match[1] or "127.0.0.1", int(match[2])


def shaped(pattern: str, description: str) -> AfterValidator:
    """Make a validator for text that must match a pattern. `description` follows "must be" in its message."""

    def check(value: str) -> str:
        if not re.fullmatch(pattern, value, re.ASCII):
            raise ValueError(f"must be {description}")
        return value

    return AfterValidator(check)


def as_list(value: Any) -> list[str]:
    """Read a list as texts. A single value counts as a list of one."""
    if not isinstance(value, list | tuple):
        value = [value]
    return [str(item).strip() for item in value]


def _apids(value: Any) -> list[int]:
    if value == []:
        return []
    return parse_apids(",".join(as_list(value)))


Lower = BeforeValidator(lambda value: value.strip().lower() if isinstance(value, str) else value)
Upper = BeforeValidator(lambda value: value.strip().upper() if isinstance(value, str) else value)
Text = Annotated[str, AfterValidator(lambda text: text.strip())]  # pydantic is slow to inspect a built-in
Integer = Annotated[int, BeforeValidator(_integer)]
Positive = Annotated[Integer, AfterValidator(_positive)]
Octet = Annotated[Integer, Field(ge=0, le=255)]
Apid = Annotated[Integer, Field(ge=0, le=2047)]
Position = Annotated[Integer, Field(ge=0, le=LAST_OCTET)]
Size = Annotated[int, BeforeValidator(_size)]
Offset = Annotated[int, BeforeValidator(_span)]
Span = Annotated[Offset, AfterValidator(_positive)]
Kept = Annotated[int, BeforeValidator(lambda value: parse_retention(str(value))), AfterValidator(_positive)]
Period = Annotated[Offset, lasting(least=SECOND)]
Time = Annotated[int, BeforeValidator(_time)]
Cron = Annotated[Text, AfterValidator(_cron)]
Zone = Annotated[Text, AfterValidator(_zone)]
Location = Annotated[Path, BeforeValidator(locate)]
Address = Annotated[tuple[str, int], BeforeValidator(_address)]
Apids = Annotated[tuple[int, ...], BeforeValidator(_apids)]
Words = Annotated[tuple[str, ...], BeforeValidator(as_list)]

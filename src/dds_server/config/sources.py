"""The sources that a profile offers, by name, and who may have them."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import lru_cache

from dds_server.config.profile import Profile
from dds_server.config.values import parse_apids
from dds_server.errors import FormatError
from dds_server.formats.esa import correlation
from dds_server.formats.text import parse_integer, quote, suggest
from dds_server.model.refusal import Reason, Refusal
from dds_server.model.request import Request
from dds_server.model.source import (
    APIDS,
    CONTROL_SYSTEM,
    CORRELATIONS,
    DECODED,
    EVENTS,
    PARAMETERS,
    Kind,
    Source,
    stream_of,
)

TELEMETRY = "TLM"
COMMANDS = "CMH"
AUXILIARY = "AUX"
CATALOGUE = "CAT"
ANY = "*"
MASTER = "MASTER"

_COMMAND_SOURCES = (
    ("CMDH", "C001", "records", "Telecommand history packets"),
    ("CMDPF", "C002", "full", "Telecommand history printout, full"),
    ("CMDPB", "C003", "brief", "Telecommand history printout, brief"),
)


_ADVICE_FOR_A_FORM = (
    "ask for it with GET /api/v1/parameters/values?name={name} or Client.parameters, or give the data type PAR,"
    " as in the source {name}.PAR"
)
_ADVICE_FOR_A_REQUEST = "ask for it with the dataType PAR"
_ADVICE_FOR_A_SETTING = "name an APID that holds it, which `dds parameters list {name}` shows"


def _as_ranges(apids: set[int]) -> str:
    """Write APIDs as the name of a source, such as 256,260-264."""
    firsts = sorted(apid for apid in apids if apid - 1 not in apids)
    lasts = sorted(apid for apid in apids if apid + 1 not in apids)
    runs = zip(firsts, lasts, strict=True)
    return ",".join(f"{first}-{last}" if first < last else str(first) for first, last in runs)


class Sources:
    """Finds a mission's sources by name, and says what grants allow.

    A mission has either APIDs, commands and auxiliary files, or the streams that its profile lists.
    """

    def __init__(self, profile: Profile) -> None:
        self.profile = profile
        self.has_apids = not profile.streams
        self.named = tuple(self._of_apid_mission() if self.has_apids else self._of_streams())
        self.by_stream = {source.streams[0]: source for source in self.named if source.spacecraft}
        self.spacecraft = sorted({source.spacecraft for source in self.named if source.spacecraft})
        data_types = {source.data_type for source in self.named} | {CATALOGUE}
        if self.has_apids:
            data_types |= {TELEMETRY, AUXILIARY}
        self.data_types = sorted(data_types)
        self._resolved = lru_cache(256)(self.resolve)

    def _of_apid_mission(self) -> Iterator[Source]:
        adid = self.profile.adid
        for number, group in self.profile.super_apids.items():
            yield self._packets(str(number), group.ddid, group.title, group.apids)
        for name, ddid, form, title in _COMMAND_SOURCES:
            yield Source(COMMANDS, name, Kind.COMMANDS, adid(ddid), title, form=form)
        for name, file in self.profile.auxiliary.items():
            flags = file.model_dump()
            if file.forward is None:
                flags["forward"] = file.online
            yield Source(AUXILIARY, name, Kind.FILES, adid(name), public=True, **flags)

    def _of_streams(self) -> Iterator[Source]:
        for data_type, streams in self.profile.streams.items():
            for name, stream in streams.items():
                flags = stream.model_dump(exclude={"ids", "ddid", "letters"})
                for craft, number in enumerate(stream.ids, 1):
                    adid = self.profile.adid(stream.ddid.replace("#", str(craft)))
                    ids = (stream_of(craft, number),)
                    yield Source(data_type, name, Kind.RECORDS, adid, streams=ids, spacecraft=craft, **flags)

    def _packets(self, name: str, ddid: str, title: str, apids: Iterable[int]) -> Source:
        streams = tuple(apids)
        if correlation.APID in streams:
            streams += (CORRELATIONS, CONTROL_SYSTEM)
        return Source(TELEMETRY, name, Kind.RECORDS, self.profile.adid(ddid), title, streams, group=True)

    def of_stream(self, stream: int) -> Source | None:
        """Return the source that a stored stream belongs to, if the profile has one."""
        if not self.has_apids:
            return self.by_stream.get(stream)
        apid = stream % len(APIDS)
        return replace(self._packets(str(apid), f"T{apid:03X}", self.profile.apids.get(apid, ""), [apid]), group=False)

    def _called(self, name: str) -> list[Source]:
        """List every source of this name, whatever its type and spacecraft."""
        name = name.strip().upper()
        if not self.has_apids:
            return [source for source in self.named if source.name == name]
        found = [source for source in self.named if source.name in (name, name.ljust(4, "_"))]
        try:
            if name.startswith("-"):
                return [source for source in self.named if source.name == str(parse_integer(name))]
            apids = parse_apids(name)
        except FormatError:
            return found
        single = self.of_stream(apids[0])
        if single and len(apids) == 1:
            return [single]
        return [self._packets(name, "TLST", "Several APIDs", apids)]

    def _unknown(self, name: str) -> Refusal:
        hint = suggest(name, [source.name for source in self.named])
        if self.has_apids and not hint:
            if name.strip()[:1].isalpha():
                hint = "; the profile lists auxiliary sources as [auxiliary.NAME]"
            else:
                hint = "; an APID runs from 0 to 2047, and a range from low to high"
        return Refusal(Reason.UNKNOWN_SOURCE, f"{self.profile.name} has no source {quote(name)}{hint}", "source")

    @contextmanager
    def _noticing_parameters(self, label: str, advice: str) -> Iterator[None]:
        """If a source turns out to be unknown and is a parameter's name, refuse it with this advice instead."""
        try:
            yield
        except Refusal as refusal:
            name = label.strip()
            if refusal.reason != Reason.UNKNOWN_SOURCE or not self._is_parameter(name):
                raise
            detail = f"{quote(name)} is a parameter, not a source of packets; {advice.format(name=name)}"
            raise Refusal(Reason.UNKNOWN_SOURCE, detail, "source") from None

    def _is_parameter(self, name: str) -> bool:
        """Say whether the database has this name, or each of a list.

        That gives nothing away: a request of type PAR tells any account as much.
        """
        if not self.profile.parameters or not any(map(str.isalpha, name)):
            return False
        from dds_server.config.parametersources import named_in, periods_of

        try:
            named_in(periods_of(self.profile), name)
        except Refusal as refusal:
            return refusal.reason == Reason.NOT_SERVED  # it is there, but is not decoded
        return True

    def resolve(self, data_type: str, name: str, spacecraft: int | None = None) -> Source:
        """Find the source that a request names. A wildcard or the type CAT gives a catalogue."""
        if self._is_for_parameters(data_type):
            return self.of_parameters(name, data_type=data_type)
        data_type = data_type.strip().upper()
        name = name.strip().upper()
        everything = name in (ANY, MASTER) or (not name and data_type == CATALOGUE)
        found = [] if everything else self._called(name)
        if not everything and not found:
            raise self._unknown(name)
        if data_type not in (*self.data_types, ANY):
            detail = f"{quote(data_type)} is none of {', '.join(self.data_types)}"
            raise Refusal(Reason.UNKNOWN_TYPE, detail, "data_type")
        if data_type == ANY or (data_type == CATALOGUE and everything) or name == ANY:
            master = everything and data_type in (ANY, CATALOGUE)
            adid = self.profile.adid("D007" if master else "D008")
            return Source(data_type, name, Kind.CATALOGUE, adid, "Catalogue", spacecraft=spacecraft, public=True)
        for source in found:
            if source.data_type == data_type and source.spacecraft == spacecraft:
                return source
        types = ", ".join(sorted({source.data_type for source in found})) or CATALOGUE
        raise Refusal(Reason.WRONG_COMBINATION, f"{name} has the type {types}, not {data_type}", "source")

    def find(self, label: str, data_type: str = "", advice: str = _ADVICE_FOR_A_FORM) -> Source:
        """Find a source as a person types it: 260, 256-264, -1, CMDH, ATNR, EDI.NSD/1, or * for the catalogue.

        `advice` is for one who gives a parameter's `{name}` instead.
        """
        if self._is_for_parameters(data_type):
            return self.of_parameters(label, data_type=data_type)
        with self._noticing_parameters(label, advice):
            return self._labelled(label, data_type)

    def _labelled(self, label: str, data_type: str) -> Source:
        rest, _, craft = label.strip().upper().partition("/")
        name, _, own_type = rest.partition(".")
        data_type = data_type.strip().upper() or own_type
        known_craft = not self.spacecraft or craft in map(str, self.spacecraft)
        if (data_type or name in (ANY, MASTER)) and known_craft:
            return self.resolve(data_type or ANY, name, int(craft) if self.spacecraft else None)
        if name in (ANY, MASTER):
            raise Refusal(Reason.BAD_SPACECRAFT, f"name the spacecraft too, as in {rest}/1", "source")
        found = self._called(name)
        if not found:
            raise self._unknown(label)
        fitting = [
            source for source in found if data_type in ("", source.data_type) and craft in ("", str(source.spacecraft))
        ]
        if len(fitting) != 1:
            detail = f"{quote(label)} does not name one source; write it as {(fitting or found)[0].label}"
            raise Refusal(Reason.WRONG_COMBINATION, detail, "source")
        return fitting[0]

    def _is_for_parameters(self, data_type: str) -> bool:
        return self.has_apids and data_type.strip().upper() in DECODED

    def of_parameters(self, names: str, dataset: str | None = None, data_type: str = PARAMETERS) -> Source:
        """Make the source of one of the DECODED data types."""
        from dds_server.config.parametersources import source_of  # only what needs a database pays for its loaders

        data_type = data_type.strip().upper()
        if data_type != EVENTS:
            return source_of(self.profile, names, dataset, data_type)
        streams = self.of_packets([names.strip()]).streams
        return Source(EVENTS, names.strip(), Kind.PARAMETERS, self.profile.adid("P001"), "Events", streams)

    def of_request(self, request: Request) -> Source:
        if request.dataset:
            return self.of_parameters(request.source, request.dataset)
        if self._is_for_parameters(request.data_type):
            return self.of_parameters(request.source, data_type=request.data_type)
        with self._noticing_parameters(request.source, _ADVICE_FOR_A_REQUEST):
            return self._resolved(request.data_type, request.source, request.spacecraft)

    def of_packets(self, labels: Iterable[str]) -> Source:
        """Join the APIDs of several sources into one source. * is all of them."""
        apids: set[int] = set()
        for label in labels:
            streams = APIDS if label == ANY else self.find(label, advice=_ADVICE_FOR_A_SETTING).streams
            found = [stream for stream in streams if stream in APIDS]
            if not found:
                raise Refusal(Reason.WRONG_COMBINATION, f"{label} holds no space packets", "source")
            apids.update(found)
        return self.find(_as_ranges(apids))

    def members(self, catalogue: Source, held: Iterable[int]) -> list[Source]:
        """List the sources that a catalogue covers, given the streams that hold anything."""
        if catalogue.kind != Kind.CATALOGUE:
            return [catalogue]
        if catalogue.name in (ANY, MASTER, ""):
            of_streams = dict.fromkeys(filter(None, map(self.of_stream, sorted(held, key=self._place))))
            found = [*of_streams, *(source for source in self.named if source.kind != Kind.RECORDS)]
        else:
            found = self._called(catalogue.name)
        return [
            source
            for source in found
            if catalogue.data_type in (ANY, CATALOGUE, source.data_type)
            and catalogue.spacecraft in (None, source.spacecraft)
        ]

    def _place(self, stream: int) -> tuple[int, int, int]:
        """Rank a stream. APIDs go by number; others by spacecraft, then by type in the profile's order."""
        if source := self.by_stream.get(stream):
            return source.spacecraft or 0, list(self.profile.streams).index(source.data_type), stream
        return 0, 0, stream

    def granted_by(self, grant: str) -> list[Source]:
        """List the sources that one word in an account's `sources` stands for."""
        name, _, data_type = grant.upper().partition(".")
        found = [source for source in self._called(name) if data_type in ("", source.data_type)]
        if not found:
            with self._noticing_parameters(grant, _ADVICE_FOR_A_SETTING):
                raise self._unknown(grant)
        if found[0].name == "CMDH":  # the printouts say nothing that the packets do not
            found += [source for source in self.named if source.kind == Kind.COMMANDS]
        return found

    def granted_apids(self, grants: Iterable[str]) -> set[int]:
        if ANY in grants:
            return set(APIDS)
        return {stream for grant in grants for found in self.granted_by(grant) for stream in found.streams}

    def allows(self, grants: Iterable[str], source: Source) -> bool:
        """Say whether an account with these grants may have all of a source."""
        if source.public or ANY in grants:
            return True
        granted = [found for grant in grants for found in self.granted_by(grant)]
        streams = {stream for found in granted for stream in found.streams}
        return source in granted or (bool(source.streams) and streams.issuperset(source.streams))

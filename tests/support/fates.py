"""A plain model of docs/ingest.md: each packet's time, and whether it is a duplicate. It knows no batch and no index.

It reads only the packets of `wire`, in whole seconds.
"""

from dataclasses import dataclass, field

from tests.support import wire

HOUR, AT_ONCE = 3600 * 10**6, 2 * 10**6


@dataclass(frozen=True)
class Profile:
    text: str
    epochs: dict = field(default_factory=dict)
    """By APID, where they have their own; None for an APID with no time code."""
    first_dated: int = 0
    """Nothing dates an earlier time of the mission's clock."""


@dataclass(eq=False)
class Packet:
    octets: bytes
    source: object
    number: int
    received: int
    station: int
    is_live: bool
    kind: str = ""
    time: int = 0
    clock: object = None
    state: object = None
    """That of dating, after it."""
    holder: "Packet | None" = None
    stored_lender: "Packet | None" = None
    follows: "Packet | None" = None
    is_repeated: bool = False

    @property
    def apid(self):
        return int.from_bytes(self.octets[:2]) & 0x7FF

    @property
    def count(self):
        return int.from_bytes(self.octets[2:4]) & 0x3FFF

    @property
    def record(self):
        quality = {"own": 0, "undated": 2}.get(self.kind, 1)
        return wire.dds_record(self.octets, *divmod(self.time, 10**6), self.station, quality=quality)


@dataclass(frozen=True)
class Dating:
    lender: tuple | None = None
    groups: dict = field(default_factory=dict)
    inherited: dict = field(default_factory=dict)
    """By APID, a list of groups."""


def own_time(packet, profile):
    """Its time, or None if nothing dates it; and its clock, or None if it has none."""
    epoch = profile.epochs.get(packet.apid, wire.ROSETTA_EPOCH)
    if epoch is None or not packet.octets[0] & 8 or packet.octets[6] & 0x80:
        return None, None
    seconds = int.from_bytes(packet.octets[6:10])
    if packet.apid in profile.epochs:
        return (epoch + seconds) * 10**6, ("utc", epoch + seconds)
    return (epoch + seconds) * 10**6 if seconds >= profile.first_dated else None, seconds


def date(packet, profile, state, first_lender=None):
    time, clock = own_time(packet, profile)
    groups, inherited, flags = dict(state.groups), dict(state.inherited), packet.octets[2] >> 6
    heirs = [group for group in inherited.pop(packet.apid, []) if group["count"] + 1 == packet.count]
    group = groups.pop(packet.apid, heirs[0] if heirs else None)
    if group and flags in (0, 2):
        group = group | {"count": packet.count, "seen": group["seen"] + 1}
        ahead = packet.count - group["first"]
        present = time or (state.lender[0] if state.lender else -1)
        if ahead <= 0 or (ahead - group["seen"] >= 2 and present - group["time"] >= HOUR // 6):
            group = None
    else:
        group = None
    if time is not None:
        packet.kind, packet.time, packet.clock = "own", time, clock
    elif clock is not None:
        packet.kind, packet.time, packet.clock = "undated", packet.received, clock
    elif group:
        packet.kind, packet.time, packet.clock = "segment", group["time"], group["clock"]
    else:
        packet.kind, (packet.time, packet.clock) = "borrowed", state.lender or first_lender or (packet.received, None)
    if flags == 1 and time is not None:
        groups[packet.apid] = {"first": packet.count, "count": packet.count, "seen": 0, "time": time, "clock": clock}
    elif flags == 0 and group:
        groups[packet.apid] = group
    packet.state = Dating(state.lender if time is None else (time, clock), groups, inherited)


def left_open(group):
    return group | {"first": group["count"], "seen": 0}


def date_live(packet, profile, before):
    """`before` is the link's last packet that still stands."""
    state = before.state if before else Dating()
    if before and before.source != packet.source:
        state = Dating(inherited=state.inherited | {apid: [left_open(group)] for apid, group in state.groups.items()})
    date(packet, profile, state)


def date_file(packets, profile, earlier):
    """`earlier` are the last packets of the files and contacts before it, the newest first. Some packet has a time."""
    inherited = {}
    for last in earlier:
        for apid, group in last.state.groups.items():
            inherited.setdefault(apid, []).append(left_open(group))
    first_lender = next(found for found in (own_time(packet, profile) for packet in packets) if found[0] is not None)
    state = Dating(inherited=inherited)
    for packet in packets:
        date(packet, profile, state, first_lender)
        state = packet.state


@dataclass
class Source:
    last: Packet | None = None
    anchor: Packet | None = None
    taken: set = field(default_factory=set)
    runs: dict = field(default_factory=dict)
    waiting: list = field(default_factory=list)
    in_doubt: set = field(default_factory=set)
    lacked: list = field(default_factory=list)


class Judgement:
    """Gives each of these packets its holder, or None. They are in the order in which they are stored."""

    def __init__(self, packets):
        self.earlier, sources = [], {}
        for packet in packets:
            packet.holder, self.source = None, sources.setdefault(packet.source, Source())
            self.judge(packet)
            self.earlier.append(packet)

    def copies(self, packet):
        return [copy for copy in self.earlier if copy.octets == packet.octets and not copy.holder]

    def possible(self, packet):
        return [
            copy
            for copy in self.copies(packet)
            if copy.source != packet.source
            and (abs(copy.time - packet.time) <= HOUR or (packet.clock is not None and copy.clock == packet.clock))
        ]

    def free(self, copies):
        return [copy for copy in copies if copy not in self.source.taken]

    def judge(self, packet):
        source, copies = self.source, self.copies(packet)
        if packet.kind in ("own", "undated") and copies:
            packet.holder, before = copies[0], source.anchor and source.anchor.holder
            if before and before.source == copies[0].source and copies[0].number <= before.number:
                source.taken = set()
            source.anchor = packet
            return self.follow(packet, [])
        in_group = [copy for copy in copies if copy.kind in ("own", "segment") and copy.clock == packet.clock]
        if packet.kind == "segment" and in_group:
            packet.holder = in_group[0]
            source.in_doubt.discard(in_group[0])
            return self.follow(packet, [])
        possible = self.possible(packet)
        is_telling = len({copy.source for copy in possible}) == len(possible)
        anchor = source.anchor
        has_stored_lender = anchor and packet.number - anchor.number <= 16 and anchor.time == packet.time
        packet.stored_lender = anchor.holder if has_stored_lender and packet.clock is not None else None
        packet.is_repeated = not is_telling
        packet.follows = source.last if source.last and packet.number - source.last.number <= 16 else None
        nearest = sorted(self.free(possible), key=lambda copy: (abs(copy.time - packet.time), copy.source, copy.number))
        witnesses = self.witnesses(packet, nearest[0]) if is_telling and nearest and not packet.is_live else []
        same_lender = [] if packet.clock is None else [copy for copy in possible if copy.clock == packet.clock]
        same_time = [] if packet.clock is None else [copy for copy in possible if copy.time == packet.time]
        by_place = [sorted(some, key=lambda copy: (copy.source, copy.number)) for some in (same_lender, same_time)]
        if found := self.free([*self.after_last(packet), *by_place[0], *by_place[1], *nearest[: len(witnesses)]]):
            self.take(packet, found[0])
            self.follow(packet, witnesses)
        elif possible:
            source.in_doubt.add(packet)
            source.waiting.append(packet)
        else:
            source.lacked.append(packet.number)
            source.runs.pop(packet.apid, None)
            source.runs.pop("all", None)
        return None

    def witnesses(self, packet, copy):
        """Those of the stretches that it is in, each with its copy."""
        found = []
        for lane in ("all", packet.apid):
            run = self.source.runs.setdefault(lane, [])
            if all(one.octets[6:] != packet.octets[6:] and its_copy is not copy for one, its_copy in run[-3:]):
                run.append((packet, copy))
            found += run[-3:] if len(run) >= 3 else []
        return found

    def after_last(self, packet):
        last, anchor = self.source.last, self.source.anchor
        if not last or packet.number - last.number > 16:
            return []
        held = last.holder
        beside = [
            one for one in self.copies(packet) if one.source == held.source and 0 < one.number - held.number <= 16
        ]
        if held.source == packet.source:
            is_played_again = anchor and packet.clock is not None
            return [
                one for one in beside if is_played_again and one.clock == packet.clock and one.number < anchor.number
            ]
        possible, lender = self.possible(packet), packet.stored_lender
        return [
            one
            for one in beside
            if (
                self.is_in_place(packet, one, last)
                if one in possible
                else lender and abs(one.time - lender.time) <= HOUR
            )
        ]

    def is_in_place(self, packet, copy, duplicate):
        if packet.is_live and packet.clock is None:
            return copy.is_live and abs(packet.time - copy.time) <= AT_ONCE
        if not packet.is_repeated or (packet.clock is not None and packet.clock == copy.clock):
            return True
        is_next = abs(copy.number - duplicate.holder.number) == 1
        first, last = sorted([packet.number, duplicate.number])
        has_new_between = any(first < number < last for number in self.source.lacked)
        if packet.clock is not None and packet.number < duplicate.number:
            before = packet.follows
            copy_leads = copy.clock is not None and copy.time == duplicate.holder.time
            leads = (copy_leads or (is_next and packet.time == duplicate.time)) and not has_new_between
            trails = before and before.holder.source == copy.source and 0 < copy.number - before.holder.number <= 16
            trails = trails and before.time <= packet.time
            trails = trails and (packet.time == before.time or copy.time == before.holder.time)
            return packet.time <= duplicate.time and (leads or trails)
        if packet.clock is not None:
            return is_next and (packet.stored_lender or not has_new_between)
        return is_next or not has_new_between

    def take(self, packet, copy):
        packet.holder = copy
        self.source.taken.add(copy)
        self.source.in_doubt -= {packet, copy}

    def follow(self, duplicate, witnesses):
        source, copy_of = self.source, dict(witnesses)
        source.last = duplicate
        earlier = {*source.waiting, *copy_of} & source.in_doubt
        for packet in [] if duplicate.is_live else sorted(earlier, key=lambda one: -one.number):
            held, is_near = duplicate.holder, duplicate.number - packet.number <= 16
            beside = [one for one in self.possible(packet) if one.source == held.source and is_near]
            beside = [one for one in reversed(beside) if 0 < held.number - one.number <= 16]
            beside = [one for one in beside if self.is_in_place(packet, one, duplicate)]
            if found := self.free(beside + ([copy_of[packet]] if packet in copy_of else [])):
                self.take(packet, found[0])
                duplicate = packet
        source.waiting = []

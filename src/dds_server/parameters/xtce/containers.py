"""From the tree of containers to the kinds of packet."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from dds_server.formats.columns import Mask, as_octets
from dds_server.formats.xmltree import Node
from dds_server.model.source import APIDS
from dds_server.parameters.database import ParameterDatabase
from dds_server.parameters.decoder import Decoder, Packets
from dds_server.parameters.model import ALWAYS, AllOf, AnyOf, Condition, Layout, Reference, bits, references
from dds_server.parameters.raw import PADDING
from dds_server.parameters.xtce.document import CONTAINERS, UNUSABLE, Documents, Named, NotDecodedError, fault, flag
from dds_server.parameters.xtce.entries import Shared, Walk
from dds_server.parameters.xtce.meanings import read_meanings
from dds_server.parameters.xtce.parameters import Parameters, shortest_names
from dds_server.parameters.xtce.sizes import Sizes
from dds_server.parameters.xtce.types import MAX_NESTING

_FIRST_WORD = 16
"""The bits at the start of a packet that end with its APID."""
_FLAGS = 4
"""How many values a packet's type and secondary header flag have together. Its version is always 0."""


@lru_cache(maxsize=1)
def _first_words() -> Packets:
    """Make a packet of two octets for every way in which a packet can start."""
    words = np.arange(_FLAGS * len(APIDS))
    zeros = np.zeros(len(words), np.int64)
    data = as_octets(words.astype(">u2").tobytes() + PADDING)
    sizes = np.full(len(words), 2, np.int64)
    return Packets(data, starts=2 * words, sizes=sizes, times=zeros, received=zeros, has_crc=np.zeros(len(words), bool))


def _possible_starts(condition: Condition) -> Mask:
    """Say for which first words a condition can hold."""
    count = len(_first_words())
    if isinstance(condition, AllOf):
        found = np.ones(count, bool)
        for part in condition.parts:
            found &= _possible_starts(part)
        return found
    if isinstance(condition, AnyOf):
        found = np.zeros(count, bool)
        for part in condition.parts:
            found |= _possible_starts(part)
        return found
    if not all(map(_starts_in_the_first_word, references(condition))):
        return np.ones(count, bool)
    truth = Decoder(_first_words()).truth(condition)
    return np.asarray(truth.data | ~truth.known)


def _starts_in_the_first_word(reference: Reference) -> bool:
    if not reference.fields:
        return False
    return all(not field.start.varying and field.start.fixed < _FIRST_WORD for field in reference.fields)


@dataclass(frozen=True)
class _Lineage:
    """What a container inherits, besides entries."""

    root: Named
    starts: Mask
    """Which first words its packets can have."""
    criteria: tuple[Condition, ...] = ()
    base: Layout | None = None


class _Tree:
    """Walks from each container with no base to those derived from it, and collects their `layouts`."""

    def __init__(self, documents: Documents, parameters: Parameters, sizes: Sizes) -> None:
        self._documents = documents
        self._findings = documents.findings
        self._parameters = parameters
        self._shared = Shared(sizes)
        self._containers = list(documents.things[CONTAINERS].values())
        self._ids = shortest_names(documents.things[CONTAINERS])
        self._included = {one for container in self._containers for one in self._included_in(container)}
        self._apids: dict[bytes, tuple[int, ...]] = {}
        """Each list of APIDs by the octets of its mask, so that layouts share it."""
        self._reached: set[Named] = set()
        self.layouts: list[Layout] = []
        roots = self._link()
        self._outermost = [root for root in roots if root not in self._included]
        for root in roots:
            self._descend(root, self._new_walk(), _Lineage(root, _possible_starts(ALWAYS)))
        for container in self._containers:
            if container not in self._reached:
                reason = documents.note(fault(container.node, "its base containers do not lead to one that has none"))
                self._give_up(container, self._new_walk(), reason)

    def _new_walk(self) -> Walk:
        return Walk(self._parameters, shared=self._shared)

    def _included_in(self, container: Named) -> Iterable[Named]:
        things = self._documents.things[CONTAINERS]
        for node in container.node.all("EntryList/ContainerRefEntry"):
            if path := self._documents.search(things, container.system, node.get("containerRef")):
                yield things[path]

    def _link(self) -> list[Named]:
        """Note which containers are derived from each, and return those that have no base."""
        roots = []
        for container in self._containers:
            node = container.node.find("BaseContainer")
            if node is None:
                roots.append(container)
                continue
            try:
                base = self._documents.resolve(CONTAINERS, container.system, node, "containerRef")
                self._shared.derived.setdefault(base, []).append(container)
            except UNUSABLE as error:
                self._give_up(container, self._new_walk(), self._documents.note(error))
        return roots

    def _give_up(self, container: Named, walk: Walk, reason: str) -> None:
        """Note on each parameter of a container why its packets cannot be recognised."""
        self._reached.add(container)
        walk.entries(container, bits(0))
        for parameter in [one.parameter for one in walk.fields] + [parameter for parameter, _ in walk.skipped]:
            self._findings.gap(parameter, f"the packets of {container.name} cannot be recognised: {reason}")

    def _give_up_with_derived(self, container: Named, walk: Walk, root: Named, reason: str) -> None:
        """Give up a container and all below it. If their root is included elsewhere, they may be decoded there."""
        waiting = [container]
        while waiting:
            one = waiting.pop()
            self._reached.add(one)
            waiting += self._shared.derived.get(one, ())
            if root not in self._included:
                self._give_up(one, walk.branch(one.node), reason)

    def _descend(self, container: Named, walk: Walk, lineage: _Lineage) -> None:
        """Add the layouts of the containers that are derived from one, and after them its own."""
        self._reached.add(container)
        try:
            if len(lineage.criteria) > MAX_NESTING:
                raise NotDecodedError(container.node, f"a chain of more than {MAX_NESTING} base containers")
            restriction = walk.restriction(self._documents.sound(container))
            is_abstract = flag(container.node, "abstract", False)
        except UNUSABLE as error:
            self._give_up_with_derived(container, walk, lineage.root, self._documents.note(error))
            return
        criteria = (*lineage.criteria, restriction)
        starts = lineage.starts & _possible_starts(restriction)
        lineage = replace(lineage, criteria=criteria, starts=starts)
        walk.entries(container, bits(0))
        layout = None if is_abstract else self._layout(container, walk, lineage)
        for one in self._shared.derived.get(container, ()):
            self._descend(one, walk.branch(one.node), replace(lineage, base=layout or lineage.base))
        if layout:
            self.layouts.append(layout)

    def _layout(self, container: Named, walk: Walk, lineage: _Lineage) -> Layout | None:
        """Make a container's layout, unless it describes only a part of a packet, or does not say which packets."""
        root = lineage.root
        criteria = lineage.criteria
        possible = lineage.starts.reshape(_FLAGS, len(APIDS)).any(axis=0)
        if root in self._included and possible.all():  # it describes a part of a packet
            return None
        if all(one is ALWAYS for one in criteria) and root not in self._shared.derived:
            if len(self._outermost) > 1:
                reason = f"no restriction says which packets it describes ({container.node.place})"
                self._give_up(container, self._new_walk(), reason)
                return None
            remark = f"{container.node.place}: {container.name} has no restriction, so every packet is read as one"
            self._findings.remark(remark)
        for parameter, reason in walk.skipped:
            self._findings.gap(parameter, f"in {container.name}, {reason}")
        key = possible.tobytes()
        if key not in self._apids:
            self._apids[key] = tuple(np.flatnonzero(possible).tolist())
        title = container.node.get("shortDescription") or container.node.text_of("LongDescription")
        layout = Layout(self._ids[container.path], title, self._apids[key], AllOf(criteria), walk.fields, lineage.base)
        layout.undecoded = tuple(parameter for parameter, _ in walk.skipped)
        return layout


def load(roots: Iterable[Node], constants: Mapping[str, float], sizes: Mapping[str, int | str]) -> ParameterDatabase:
    """Read XTCE files as one database, with the profile's constants and sizes."""
    documents = Documents(roots)
    parameters = Parameters(documents, constants)
    read_meanings(parameters)
    field_sizes = Sizes(parameters, sizes)
    layouts = _Tree(documents, parameters, field_sizes).layouts
    field_sizes.report_unused()
    by_name = {parameter.name: parameter for parameter in parameters.full_names.values()}
    return ParameterDatabase(documents.version, by_name, layouts, documents.findings, parameters.full_names)

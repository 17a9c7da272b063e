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
from dds_server.parameters.model import ALWAYS, AllOf, AnyOf, Condition, Layout, bits, references
from dds_server.parameters.raw import PADDING
from dds_server.parameters.xtce.document import CONTAINERS, UNUSABLE, Documents, Named, NotDecodedError, fault, flag
from dds_server.parameters.xtce.entries import Shared, Walk
from dds_server.parameters.xtce.meanings import read_meanings
from dds_server.parameters.xtce.parameters import Parameters, shortest_names
from dds_server.parameters.xtce.sizes import Sizes
from dds_server.parameters.xtce.types import MAX_NESTING

_FIRST_WORD = 16
_FLAGS = 4
"""The values of a packet's type and secondary header flag. Its version is always 0."""


@lru_cache(maxsize=1)
def _first_words() -> Packets:
    """Every way in which a packet can start."""
    words = np.arange(_FLAGS * len(APIDS))
    zeros = np.zeros(len(words), np.int64)
    return Packets(as_octets(words.astype(">u2").tobytes() + PADDING), 2 * words, zeros + 2, zeros, zeros, zeros > 0)


def _possible_starts(condition: Condition) -> Mask:
    if isinstance(condition, AllOf | AnyOf):
        combine = np.logical_and if isinstance(condition, AllOf) else np.logical_or
        found = np.full(len(_first_words()), isinstance(condition, AllOf))
        for part in condition.parts:
            found = combine(found, _possible_starts(part))
        return found
    fields = [one for reference in references(condition) for one in reference.fields or [None]]
    if not all(one and not one.start.varying and one.start.fixed < _FIRST_WORD for one in fields):
        return np.ones(len(_first_words()), bool)
    truth = Decoder(_first_words()).truth(condition)
    return np.asarray(truth.data | ~truth.known)


@dataclass(frozen=True)
class _Lineage:
    """What a container inherits, besides entries."""

    root: Named
    starts: Mask
    """Which first words its packets can have."""
    criteria: tuple[Condition, ...] = ()
    base: Layout | None = None


class _Tree:
    def __init__(self, documents: Documents, parameters: Parameters, sizes: Sizes) -> None:
        self._documents, self._findings = documents, documents.findings
        self._parameters = parameters
        self._shared = Shared(sizes)
        self._containers = list(documents.things[CONTAINERS].values())
        self._ids = shortest_names(documents.things[CONTAINERS])
        self._included = {one for container in self._containers for one in self._included_in(container)}
        self._apids: dict[bytes, tuple[int, ...]] = {}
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
        roots = []
        for container in self._containers:
            if (node := container.node.find("BaseContainer")) is None:
                roots.append(container)
                continue
            try:
                base = self._documents.resolve(CONTAINERS, container.system, node, "containerRef")
                self._shared.derived.setdefault(base, []).append(container)
            except UNUSABLE as error:
                self._give_up(container, self._new_walk(), self._documents.note(error))
        return roots

    def _give_up(self, container: Named, walk: Walk, reason: str) -> None:
        self._reached.add(container)
        walk.entries(container, bits(0))
        for parameter in [one.parameter for one in walk.fields] + [parameter for parameter, _ in walk.skipped]:
            self._findings.gap(parameter, f"the packets of {container.name} cannot be recognised: {reason}")

    def _descend(self, container: Named, walk: Walk, lineage: _Lineage) -> None:
        self._reached.add(container)
        try:
            if len(lineage.criteria) > MAX_NESTING:
                raise NotDecodedError(container.node, f"a chain of more than {MAX_NESTING} base containers")
            restriction = walk.restriction(self._documents.sound(container))
            is_abstract = flag(container.node, "abstract", False)
        except UNUSABLE as error:
            reason, waiting = self._documents.note(error), [container]
            while waiting:
                self._reached.add(one := waiting.pop())
                waiting += self._shared.derived.get(one, ())
                if lineage.root not in self._included:
                    self._give_up(one, walk.branch(one.node), reason)
            return
        criteria, starts = (*lineage.criteria, restriction), lineage.starts & _possible_starts(restriction)
        lineage = replace(lineage, criteria=criteria, starts=starts)
        walk.entries(container, bits(0))
        layout = None if is_abstract else self._layout(container, walk, lineage)
        for one in self._shared.derived.get(container, ()):
            self._descend(one, walk.branch(one.node), replace(lineage, base=layout or lineage.base))
        self.layouts += [layout] if layout else []

    def _layout(self, container: Named, walk: Walk, lineage: _Lineage) -> Layout | None:
        root, criteria = lineage.root, lineage.criteria
        possible = lineage.starts.reshape(_FLAGS, len(APIDS)).any(axis=0)
        if root in self._included and possible.all():  # it describes a part of a packet
            return None
        if all(one is ALWAYS for one in criteria) and root not in self._shared.derived:
            if len(self._outermost) > 1:
                reason = f"no restriction says which packets it describes ({container.node.place})"
                self._give_up(container, self._new_walk(), reason)
                return None
            remark = f"{container.node.place}: {container.name} has no restriction, so every packet is read as one"
            self._findings.remarks[remark] = None
        for parameter, reason in walk.skipped:
            self._findings.gap(parameter, f"in {container.name}, {reason}")
        if (key := possible.tobytes()) not in self._apids:
            self._apids[key] = tuple(np.flatnonzero(possible).tolist())
        title = container.node.get("shortDescription") or container.node.text_of("LongDescription")
        layout = Layout(self._ids[container.path], title, self._apids[key], AllOf(criteria), walk.fields, lineage.base)
        layout.undecoded = tuple(parameter for parameter, _ in walk.skipped)
        return layout


def load(roots: Iterable[Node], constants: Mapping[str, float], sizes: Mapping[str, int | str]) -> ParameterDatabase:
    documents = Documents(roots)
    parameters = Parameters(documents, constants)
    read_meanings(parameters)
    field_sizes = Sizes(parameters, sizes)
    layouts = _Tree(documents, parameters, field_sizes).layouts
    field_sizes.report_unused()
    by_name = {parameter.name: parameter for parameter in parameters.full_names.values()}
    return ParameterDatabase(documents.version, by_name, layouts, documents.findings, parameters.full_names)

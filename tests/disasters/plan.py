"""Choosing the faults of a run. A fault's name is its engine, its kind, and the arguments of that kind's function."""

import random
from dataclasses import dataclass, field
from itertools import islice, zip_longest

from tests.disasters import harms
from tests.disasters.controls import CONTROLS
from tests.disasters.interruptions import count_steps
from tests.disasters.mismatches import MISMATCHES, ONLY_ON_POSTGRESQL
from tests.disasters.operations import OPERATIONS

SHARES = {
    "sqlite": {"control": 0.05, "mismatch": 0.1, "kill": 0.5},
    "postgresql": {"control": 0.05, "mismatch": 0.1, "kill": 0.3, "restart": 0.3},
}
"""The most that each kind gets of a run. Harms, of which there is no end, fill the rest."""

_USUAL_FLIPS = 2
_FLIPS_IN_A_ROUND = {harms.LEDGER: 10, harms.SQLITE: 4}
"""In these files, what a flipped bit does depends most on where it is."""


@dataclass
class Plan:
    names: list = field(default_factory=list)
    possible: dict = field(default_factory=dict)
    """How many different faults there are of each kind but harms."""


def plan(history, engine, number, seed, kinds):
    """Choose so many faults of these kinds, or fewer if harms are not among them and the others run out."""
    noise = random.Random(f"{engine} {seed}")
    chosen = Plan()
    shares = {kind: share for kind, share in SHARES[engine].items() if kind in kinds}
    all_shares = 1 if "harm" in kinds else sum(shares.values())
    for kind, share in shares.items():
        faults = _in_turns(_groups_of(history, engine, kind), noise)
        most = round(number * share / all_shares)
        chosen.possible[kind] = len(faults)
        chosen.names += [f"{engine}:{kind}:{fault}" for fault in faults[:most]]
    if "harm" in kinds:
        rest = max(0, number - len(chosen.names))
        chosen.names += [f"{engine}:harm:{fault}" for fault in islice(_harms(history, noise), rest)]
    return chosen


def _groups_of(history, engine, kind):
    if kind == "control":
        return [list(CONTROLS)]
    if kind == "mismatch":
        return [[name for name in MISMATCHES if engine == "postgresql" or name not in ONLY_ON_POSTGRESQL]]
    return [[f"{name}:{step}" for step in range(count_steps(history, name, kind))] for name in OPERATIONS]


def _in_turns(groups, noise):
    """Shuffle the groups, and take one fault from each in turn, so that a short run has some of every group."""
    noise.shuffle(groups)
    for group in groups:
        noise.shuffle(group)
    return [fault for turn in zip_longest(*groups) for fault in turn if fault]


def _harms(history, noise):
    """Go round all kinds of file without end. The data folder has as many turns as the two backups together."""
    history.installation.reset()
    targets = []
    for place in ("data", *harms.PLACES):
        folder = harms.folder_of(history, place)
        for kind, paths in harms.files_by_kind(folder).items():
            targets.append((place, kind, "delete"))
            if any((folder / path).stat().st_size for path in paths):
                targets += [(place, kind, "flip")] * _FLIPS_IN_A_ROUND.get(kind, _USUAL_FLIPS)
    while True:
        noise.shuffle(targets)
        for place, kind, how in targets:
            sequel = noise.choice(_sequels(place, kind, how))
            follow_up = noise.choice(harms.FOLLOW_UPS)
            yield f"{place}:{kind}:{how}:{sequel}:{follow_up}:{noise.randrange(10_000)}"


def _sequels(place, kind, how):
    if place != "data":
        return harms.SEQUELS_IN_BACKUP
    if kind == harms.SQLITE and how == "flip":
        return harms.SEQUELS_IN_SQLITE
    return harms.SEQUELS_IN_DATA

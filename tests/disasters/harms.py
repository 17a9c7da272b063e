"""Faults in one stored file: a flipped bit, or its loss. What the operator does next is the sequel."""

import random
from collections import defaultdict
from dataclasses import replace

from tests.disasters.history import TO_UNDO
from tests.disasters.installation import Installation, files_in
from tests.disasters.model import CONTENTS, FILES
from tests.disasters.reading import read
from tests.disasters.verdict import REPORTED, WHOLE, Allowance, WrongOutcomeError, is_whole, judge, require_whole

PLACES = ("data", "earlier", "current")
"""The data folder, and the two backups."""
SEQUELS_IN_DATA = ("nothing", "rebuild", "needless-rebuild", "restore-earlier", "restore-current", "back-up")
"""The database is lost before a rebuild or a restore, and is sound before a needless rebuild."""
SEQUELS_IN_SQLITE = ("nothing", "needless-rebuild", "back-up")
"""The others lose the database, and the harm with it."""
SEQUELS_IN_BACKUP = ("restore-over-folder", "restore-beside-config", "restore-on-new-machine", "back-up")
FOLLOW_UPS = ("nothing", "redate", "undo", "pack")

SQLITE = "dds.sqlite"
LEDGER = "ledger.jsonl"
MANIFEST = "manifest.json"
PARTLY = 3

_LOSS_BEFORE = {
    "restore-over-folder": Installation.lose_database,
    "restore-beside-config": Installation.lose_archive,
    "restore-on-new-machine": Installation.lose_machine,
}


def folder_of(history, place):
    if place == "data":
        return history.installation.data
    return history.backups[place].folder


def files_by_kind(folder):
    """Group files by their top folder or their name. A backup's `data` is grouped as the data folder is."""
    kinds = defaultdict(list)
    for path in files_in(folder):
        depth = 2 if path.parts[0] == "data" else 1
        kinds["/".join(path.parts[:depth])].append(path)
    return kinds


def harm(history, place, kind, how, sequel, follow_up, seed):
    noise = random.Random(seed)
    folder = folder_of(history, place)
    candidates = files_by_kind(folder)[kind]
    if how == "flip":
        victim = noise.choice([path for path in candidates if (folder / path).stat().st_size])
        history.installation.log.append(f"({_flip_a_bit(folder / victim, noise)} of {victim} is flipped)")
    else:
        victim = noise.choice(candidates)
        (folder / victim).unlink()
        history.installation.log.append(f"({victim} is deleted)")

    if place != "data":
        return _after_harm_to_backup(history, history.backups[place], victim, sequel, follow_up)
    if kind == SQLITE and how == "flip":
        return _after_flip_in_sqlite(history, sequel, follow_up)
    return _after_harm_to_data(history, victim, sequel, follow_up)


def _flip_a_bit(path, noise):
    content = bytearray(path.read_bytes())
    offsets = range(len(content))
    if path.name == SQLITE:  # most of it is empty
        offsets = [offset for offset in offsets if content[offset]]
    offset = offsets[int(noise.random() * len(offsets))]
    bit = noise.randrange(8)
    content[offset] ^= 1 << bit
    path.write_bytes(content)
    return f"bit {bit} at offset {offset}"


def _cost(history, model, path):
    """Say which items may be lost with a file of the data folder, while the database is sound."""
    held = history.held.get(path, set())
    if path.parts[0] == "journal":
        return frozenset(held & model.unfolded_keys())
    if path.parts[0] in ("segments", "commands", "auxiliary"):
        return frozenset(held)
    return frozenset()


def _cost_in_an_undo(history, path):
    """Without its list of repeats, a packet goes with the first file that brought it."""
    if path.parts[0] == "repeats":
        return frozenset(history.held[path])
    return frozenset()


def _after_harm_to_data(history, victim, sequel, follow_up):
    installation = history.installation
    model = history.model
    allowance = Allowance(_cost(history, model, victim))
    if sequel == "back-up":
        if not _back_up_and_restore(history):
            judge(read(installation), [model], "after the refused backup", allowance)
            return REPORTED
        allowance = replace(allowance, must_serve_the_rest=True)
    elif sequel != "nothing":
        allowance = _recover_in_place(history, victim, sequel)
    return _judge_and_follow_up(history, model, allowance, sequel, follow_up, _cost_in_an_undo(history, victim))


def _back_up_and_restore(history):
    """Move the archive to an empty folder, unless the backup is refused. Say whether it was moved."""
    installation = history.installation
    folder = history.backups["earlier"].folder.with_name("new")
    status = installation.dds("backup", folder).status
    if status not in (0, PARTLY):
        return False
    is_verified = installation.dds("backup", "--verify", folder).status == 0
    installation.lose_archive()
    installation.dds("restore", folder)
    if status == 0:
        _require_all(installation, history.model, "backup exited with 0, and after its restore")
    elif is_verified:
        _require_all(installation, history.model, "backup --verify exited with 0, and after the restore")
    return True


def _recover_in_place(history, victim, sequel):
    """Rebuild, or restore over the data folder. Return what the harm excuses afterwards."""
    installation = history.installation
    may_lose = _cost(history, history.model, victim)
    if sequel != "needless-rebuild":
        installation.lose_database()
        if victim.name == LEDGER:
            may_lose = frozenset(key for key in history.model.items() if key.source in (FILES, CONTENTS))
    if sequel.startswith("restore-"):
        outcome = installation.dds("restore", history.backups[sequel.removeprefix("restore-")].folder)
    else:
        outcome = installation.dds("archive", "rebuild")
    if outcome.status or victim.parts[0] == "journal":  # a journal is met by its fold, or by verify
        return Allowance(may_lose, must_serve_the_rest=True)
    return Allowance(may_lose, silent_command=sequel, must_serve_the_rest=True)


def _after_flip_in_sqlite(history, sequel, follow_up):
    """SQLite has no checksums, so commands may give wrong data. Then verify must fail, whatever is done meanwhile."""
    installation = history.installation
    models = [history.model]
    if sequel == "back-up":
        folder = history.backups["earlier"].folder.with_name("new")
        if installation.dds("backup", folder).status not in (0, PARTLY):
            return REPORTED
        installation.lose_archive()
        installation.dds("restore", folder)
    elif sequel == "needless-rebuild" and installation.dds("archive", "rebuild").status == 0:
        require_whole(read(installation), history.model, "after a rebuild that exited with 0")
    if follow_up != "nothing":
        models = _follow_up(history, history.model, follow_up)
    reading = read(installation)
    if reading.passes_verify:
        with_refusals_excused = replace(reading, passes_verify=False)
        judge(with_refusals_excused, models, "though verify passes")
    if any(is_whole(reading, model) for model in models):
        return WHOLE
    return REPORTED


def _after_harm_to_backup(history, backup, victim, sequel, follow_up):
    installation = history.installation
    if sequel == "back-up":
        return _after_backing_up_beside(history, backup, follow_up)
    is_verified = installation.dds("backup", "--verify", backup.folder).status == 0
    if is_verified and victim.name != MANIFEST:  # which has white space, and remarks
        raise WrongOutcomeError("backup --verify passes a harmed backup")

    model = backup.model
    may_lose = frozenset()
    may_lose_in_an_undo = frozenset()
    if sequel == "restore-over-folder":  # which has a good copy of all that still counts
        model = history.model
    elif victim.parts[0] == "data":
        may_lose = _cost(history, model, victim.relative_to("data"))
        may_lose_in_an_undo = _cost_in_an_undo(history, victim.relative_to("data"))

    _LOSS_BEFORE[sequel](installation)
    status = installation.dds("restore", backup.folder).status
    if is_verified and status:
        raise WrongOutcomeError(f"backup --verify passes, but the restore exits with {status}")
    if status in (1, 2) and not (backup.folder / MANIFEST).exists():
        return REPORTED  # it cannot be told from a backup that never finished
    if status and victim.suffix == ".toml" and sequel == "restore-on-new-machine":
        installation.configure()  # the operator writes it again
        status = installation.dds("restore", backup.folder).status
    allowance = Allowance(may_lose, must_serve_the_rest=True)
    if status == 0:
        _require_all(installation, model, "restore exited with 0, and then")
    return _judge_and_follow_up(history, model, allowance, sequel, follow_up, may_lose_in_an_undo)


def _after_backing_up_beside(history, harmed, follow_up):
    """A new backup shares files with the one beside it, and must not share the harm."""
    installation = history.installation
    folder = harmed.folder.with_name("new")
    installation.dds("backup", folder)
    installation.lose_archive()
    installation.dds("restore", folder)
    allowance = Allowance(must_serve_the_rest=True)
    return _judge_and_follow_up(history, history.model, allowance, "back-up", follow_up, frozenset())


def _require_all(installation, model, when):
    judge(read(installation), [model], when, Allowance(must_serve_the_rest=True))


def _judge_and_follow_up(history, model, allowance, sequel, follow_up, may_lose_in_an_undo):
    """Judge after the sequel and after the follow-up. At last, see that the rest of a refused source can be had."""
    installation = history.installation
    lenient = replace(allowance, must_serve_the_rest=False)
    models = [model]
    reading = read(installation)
    outcome = judge(reading, models, f"after the sequel {sequel}", lenient)

    if follow_up != "nothing" and installation.has_profile():
        models = _follow_up(history, model, follow_up)
        lenient = Allowance(allowance.may_lose)
        if follow_up == "undo":
            lenient = Allowance(allowance.may_lose | may_lose_in_an_undo)
        reading = read(installation)
        outcome = judge(reading, models, f"after the follow-up {follow_up}", lenient)

    if allowance.must_serve_the_rest and reading.refused:
        installation.dds("archive", "verify", "--set-aside")
        reading = read(installation)
        accepted = [model.without(lenient.may_lose - reading.items.keys()) for model in models]
        judge(reading, accepted, f"after {sequel} and verify --set-aside", Allowance(must_serve_the_rest=True))
    return outcome


def _follow_up(history, model, name):
    """Run a correction, and return the models that the archive may then equal."""
    installation = history.installation
    unchanged = [model]
    if name == "redate":
        installation.edit_profile()
        unchanged.append(model.under_edited_profile())
        status = installation.dds("archive", "redate").status
        changed = model.redated()
    elif name == "undo":
        status = installation.dds("ingests", "undo", history.numbers[TO_UNDO]).status
        changed = model.undone(TO_UNDO)
    else:
        status = installation.dds("archive", "pack").status
        changed = model
    if status == 0:
        return [changed]
    return [*unchanged, changed]

"""An answer's notes, and their brief form for where there is little room."""

import json
from collections.abc import Sequence
from typing import Self

LONGEST_BRIEF = 2000
"""Characters, as JSON. A proxy has little room for headers."""


class Note(str):
    """A note that knows how many it stands for, and whether those are gaps. Any other text is one note, and no gap."""

    stands_for = 1
    is_of_gaps = False

    @classmethod
    def of_gap(cls, gap: object) -> Self:
        note = cls(f"gap in {gap}")
        note.is_of_gaps = True
        return note

    @classmethod
    def of_the_rest(cls, count: int, are_gaps: bool = False) -> Self:
        note = cls(f"and {count} more {'gaps' if are_gaps else 'notes'}")
        note.stands_for = count
        note.is_of_gaps = are_gaps
        return note


def in_brief(notes: Sequence[str]) -> str:
    """Write notes as a JSON list, which is ASCII on one line. Those that do not fit are only counted."""
    kept = list(notes)
    while len(json.dumps(kept)) > LONGEST_BRIEF:
        kept.pop()
    left_out = [note if isinstance(note, Note) else Note(note) for note in notes[len(kept) :]]
    if left_out:
        count = sum(note.stands_for for note in left_out)
        kept.append(Note.of_the_rest(count, are_gaps=all(note.is_of_gaps for note in left_out)))
    return json.dumps(kept)

"""Text in a cell that a spreadsheet must not take for a formula."""

_MARK = "'"
_STARTS = ("=", "+", "-", "@", _MARK)


def as_text(text: str) -> str:
    """Put an apostrophe before a text that would be taken for a formula, or that starts with one itself.

    >>> as_text("-5V"), as_text(" =1+1"), as_text("ON"), from_text(as_text("'quoted'"))
    ("'-5V", "' =1+1", 'ON', "'quoted'")
    """
    if text.lstrip().startswith(_STARTS) or text.startswith(("\t", "\r")):
        return _MARK + text
    return text


def from_text(cell: str) -> str:
    """Undo `as_text`."""
    return cell.removeprefix(_MARK)

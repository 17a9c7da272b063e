"""Text in a cell that a spreadsheet must not take for a formula."""

_MARK = "'"
_STARTS = ("=", "+", "-", "@", _MARK)


def as_text(text: str) -> str:
    """
    >>> as_text("-5V"), as_text(" =1+1"), as_text("ON"), from_text(as_text("'quoted'"))
    ("'-5V", "' =1+1", 'ON', "'quoted'")
    """
    return _MARK + text if text.lstrip().startswith(_STARTS) or text[:1] in ("\t", "\r") else text


def from_text(cell: str) -> str:
    return cell.removeprefix(_MARK)

"""A TargetSpec, to a place at one of the account's own targets."""

import re

from dds_server.config.settings import Account
from dds_server.dialects.cluster.vocabulary import MAX_TARGET
from dds_server.formats.text import quote
from dds_server.model.refusal import Reason, Refusal
from dds_server.model.request import Destination

_DECNET = re.compile(r"([\w.-]+)::(?:[\w$-]+:)?(?:[\[<]\.?([\w$.-]*)[\]>])?([\w$.-]+)")
_QUOTED = re.compile(r'"\s*([^:"\s]+):(?!:)([^"]*?)\s*"')


def looks_like_target(word: str) -> bool:
    return word.startswith('"') or ":" in word


def _illegal(word: str, fault: str) -> Refusal:
    return Refusal(Reason.BAD_TARGET, f"the target {quote(word)} {fault}")


def as_specified(word: str) -> str:
    """Return a target for the acknowledgement. DECnet names are in upper case; a quoted path is kept as it is."""
    return word.strip('"').strip() if word.startswith('"') else word.upper()


def read_target(word: str, account: Account | None) -> Destination:
    """Find the place that a TargetSpec names. With no account, only the form is checked."""
    if len(as_specified(word)) > MAX_TARGET:
        raise _illegal(word, f"is longer than {MAX_TARGET} characters")
    if match := _QUOTED.fullmatch(word):
        folder, slash, name = match[2].rpartition("/")
        readings = [folder or slash]
    elif match := _DECNET.fullmatch(as_specified(word)):
        folder = (match[2] or "").replace(".", "/")
        name = match[3]
        readings = [f"/{folder}", folder]  # VMS starts at the device's top; a target's folder may stand for that
    else:
        raise _illegal(word, 'is neither "NODE:path" nor NODE::[DIRECTORY]NAME.TYPE with no version')
    node = match[1].lower()
    Destination(name).check()
    if account is None:
        return Destination(name, readings[-1], match[1])
    by_name = [known for known in account.targets if known.lower() == node]
    candidates = by_name or [known for known, target in account.targets.items() if target.host == node]
    if not candidates:
        raise _illegal(word, f"names none of the account's targets: {', '.join(account.targets)}")
    for known in candidates:
        root = account.targets[known].folder.rstrip("/") + "/"
        for path in readings:
            if not path.startswith("/"):
                directory = path
            elif (path + "/").startswith(root):
                directory = path[len(root) :]
            else:
                continue
            destination = Destination(name, directory, known)
            destination.check()
            return destination
    raise _illegal(word, "is outside the folder of that target")

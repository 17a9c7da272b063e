"""Changes to dds.toml that keep its comments and never leave it broken."""

import fcntl
import json
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import tomlkit

from dds_server.config.loading import load
from dds_server.config.profile import load_profile
from dds_server.config.profilefiles import BUILT_IN, find_profile
from dds_server.config.reading import parse_toml, read_text
from dds_server.errors import UsageError
from dds_server.files import TEMPLATES, make_folder, replacing
from dds_server.formats.text import suggest

PRIVATE = 0o600


def write_new(folder: Path, mission: str) -> Path:
    """Write a folder's first dds.toml from the template, and return its path."""
    path = folder / "dds.toml"
    if path.exists():
        raise UsageError(f"{path} exists already; it is left as it is")
    profile = find_profile(mission, Path(), "--mission")
    load_profile(profile)
    if profile.parent == BUILT_IN:
        mission = profile.stem
    elif profile.resolve().is_relative_to(folder.resolve()):
        mission = str(profile.resolve().relative_to(folder.resolve()))
    else:
        mission = str(profile.resolve())
    text = (TEMPLATES / "dds.toml").read_text()
    make_folder(folder)
    with replacing(path, PRIVATE) as file:
        file.write(text.replace('"rosetta"', json.dumps(mission, ensure_ascii=False), 1).encode())
    return path


def _edit(path: Path, change: Callable[[Any], None], dry_run: bool = False) -> None:
    """Apply `change` to the table of accounts. The file is replaced only if the result is valid."""
    with _one_at_a_time(path):
        _rewrite(path, change, dry_run)


@contextmanager
def _one_at_a_time(path: Path) -> Iterator[None]:
    """Keep two edits from undoing each other. The lock is on the folder, since the file is replaced."""
    folder = os.open(path.resolve().parent, os.O_RDONLY)
    try:
        with suppress(OSError):  # some file systems have no locks
            fcntl.flock(folder, fcntl.LOCK_EX)
        yield
    finally:
        os.close(folder)


def _rewrite(path: Path, change: Callable[[Any], None], dry_run: bool) -> None:
    original = read_text(path)
    parse_toml(original, path)
    document = tomlkit.parse(original)
    key = _spelling(document, "accounts")
    if key not in document:
        document[key] = tomlkit.table(is_super_table=True)
    change(document[key])
    text = tomlkit.dumps(document)
    load(path, text)
    if dry_run:
        return
    status = path.stat()
    with replacing(path.resolve(), status.st_mode & 0o660) as file:
        if os.geteuid() == 0:  # root's edit must not lock the server's own user out
            os.fchown(file.fileno(), status.st_uid, status.st_gid)
        file.write(text.encode())


def _spelling(table: Any, key: str) -> str:
    """Return a key in the letter case that the table has for it, or else as it is."""
    for known in table:
        if known.lower() == key.lower():
            return str(known)
    return key


def _known(accounts: Any, name: str) -> str:
    """Return the file's spelling of an account, which must exist."""
    known = _spelling(accounts, name)
    if known not in accounts:
        raise UsageError(f"there is no account {name}{suggest(name, list(accounts))}")
    return known


def _put(table: Any, keys: dict[str, Any]) -> None:
    """Set keys of a table. None removes one."""
    for key, value in keys.items():
        if value is None:
            table.pop(_spelling(table, key), None)
        else:
            table[_spelling(table, key)] = value


def add_account(path: Path, name: str, keys: dict[str, Any]) -> None:
    def change(accounts: Any) -> None:
        if name.lower() in map(str.lower, accounts):
            raise UsageError(f"the account {name} exists already")
        accounts[name] = keys

    _edit(path, change)


def update_account(path: Path, name: str, keys: dict[str, Any], target: dict[str, Any] | None = None) -> None:
    """Change an account. A value of None removes its key. `target` has keys of its default target."""

    def change(accounts: Any) -> None:
        account = accounts[_known(accounts, name)]
        _put(account, keys)
        if not target:
            return
        targets = account.get(_spelling(account, "targets"), {})
        default = account.get(_spelling(account, "default_target"))
        if not default and len(targets) == 1:
            (default,) = targets
        if default:
            _put(targets[_spelling(targets, default)], target)
        elif targets:
            raise UsageError(f"{name} has several targets and no default one; edit {path}")
        else:
            home = {key: value for key, value in target.items() if value is not None}
            _put(account, {"default_target": "home", "targets": {"home": home}})

    _edit(path, change)


def remove_account(path: Path, name: str, dry_run: bool = False) -> None:
    """Remove an account. That is refused while anything else in the file names it."""
    _edit(path, lambda accounts: accounts.pop(_known(accounts, name)), dry_run)

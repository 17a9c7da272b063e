"""Counting a command's durable steps, and striking just before one of them."""

import os
import sys
import threading
from dataclasses import dataclass

from sqlalchemy import Engine, event

from tests.disasters.forks import in_fork

_PATIENCE = 60
_CHANGES_OF_NAMES = ("rename", "replace", "link", "unlink", "remove")


@dataclass(frozen=True)
class Run:
    status: int
    steps: int
    log: list


class _Steps:
    """Hooks that cannot be taken off again, so they are only for a fork."""

    def __init__(self, chosen, strike):
        self.count = 0
        self._chosen = chosen
        self._strike = strike
        self._lock = threading.Lock()  # segments are written by threads

    def step(self, *_):
        with self._lock:
            is_chosen = self.count == self._chosen
            self.count += 1
        if is_chosen:
            self._strike()

    def watch_writes(self):
        event.listen(Engine, "commit", self.step)
        os.fsync = self._counted(os.fsync, lambda descriptor: True)
        os.fdatasync = self._counted(os.fdatasync, lambda descriptor: True)
        for name in _CHANGES_OF_NAMES:
            setattr(os, name, self._counted(getattr(os, name), os.path.lexists))

    def watch_reads(self, folder):
        def audit(name, arguments):
            if name == "open" and str(arguments[0]).startswith(f"{folder}/"):
                self.step()

        sys.addaudithook(audit)

    def _counted(self, function, has_effect):
        def counted(subject, *arguments, **options):
            if options.get("dir_fd") or has_effect(subject):
                self.step()
            return function(subject, *arguments, **options)

        return counted


def run_with_steps(installation, arguments, chosen=None, strike=None, with_reads=False):
    """Run a command, and call `strike` before its step of the chosen number. Return None if that killed it.

    A step is a sync, a commit, or a change to a file's name. `with_reads` adds each opening of a stored file.
    """

    def run():
        steps = _Steps(chosen, strike)
        steps.watch_writes()
        if with_reads:
            steps.watch_reads(installation.data)
        installation.log.clear()
        return Run(installation.dds(*arguments).status, steps.count, installation.log)

    return in_fork(run, _PATIENCE)

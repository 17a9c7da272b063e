"""Faults that strike in mid-command: a kill, or a restart of PostgreSQL."""

import os
import shutil
import signal

from tests.disasters.installation import files_in
from tests.disasters.operations import OPERATIONS
from tests.disasters.reading import read
from tests.disasters.steps import run_with_steps
from tests.disasters.verdict import REPORTED, WHOLE, WrongOutcomeError, is_whole, judge, require_whole

_REAL_RESTART_EVERY = 4
"""At the other steps the sessions are only ended, which is quicker."""


def count_steps(history, name, kind):
    """Count the steps of a run that nothing disturbs."""
    history.installation.reset()
    operation = OPERATIONS[name](history)
    with_reads = kind == "restart" and bool(operation.new_backup)
    return run_with_steps(history.installation, operation.arguments, with_reads=with_reads).steps


def kill(history, name, step):
    operation = OPERATIONS[name](history)
    return _interrupt(history.installation, operation, int(step), lambda: os.kill(os.getpid(), signal.SIGKILL))


def restart(history, name, step):
    """Restart PostgreSQL. A backup has then lost its lock, so a pack replaces the files that it is copying."""
    installation = history.installation
    operation = OPERATIONS[name](history)

    def strike():
        if int(step) % _REAL_RESTART_EVERY == 0:
            installation.restart_postgresql()
        else:
            installation.end_sessions()
        if operation.new_backup:
            installation.dds("archive", "pack")

    return _interrupt(installation, operation, int(step), strike, with_reads=bool(operation.new_backup))


def _interrupt(installation, operation, step, strike, with_reads=False):
    files_before = _lasting_files(installation)
    run = run_with_steps(installation, operation.arguments, step, strike, with_reads)
    installation.log += run.log if run else ["(the command is killed)"]
    has_succeeded = run is not None and run.status == 0

    if operation.starts_from_nothing and not has_succeeded and _lasting_files(installation) == files_before:
        outcome = WHOLE  # it has not begun
    else:
        outcome = _judge_what_is_left(installation, operation, has_succeeded)
        if outcome == REPORTED and operation.arguments[0] == "restore" and step % 2:
            installation.dds("archive", "rebuild")  # the wrong remedy, which must do no harm
            judge(read(installation), [operation.after], "after a rebuild in mid-restore")

    if operation.new_backup:
        return _judge_backup(installation, operation, has_succeeded)
    installation.dds(*operation.arguments)
    require_whole(read(installation), operation.after, "after running it again")
    if run and run.status:
        return REPORTED
    return outcome


def _lasting_files(installation):
    return [path for path in files_in(installation.home) if path.suffix != ".TMP"]


def _judge_what_is_left(installation, operation, has_succeeded):
    reading = read(installation)
    if has_succeeded:
        judge(reading, [operation.after], "after it exited with 0")
        if not is_whole(reading, operation.after):
            raise WrongOutcomeError("it exited with 0, but commands refuse")
        return WHOLE
    models = [operation.before, operation.after]
    if operation.is_gradual:
        to_go = operation.before.items().keys() - operation.after.items().keys()
        models.append(operation.before.without(to_go - reading.items.keys()))
    return judge(reading, models, "after the interruption")


def _judge_backup(installation, operation, has_succeeded):
    """Restore what the interruption left, and then what running the command again makes of it."""
    folder = operation.new_backup
    is_verified = installation.dds("backup", "--verify", folder).status == 0
    if has_succeeded or is_verified:
        _require_whole_backup(installation, folder, operation.after, "from the interrupted backup, which passed")
        return WHOLE

    interrupted = folder.parent.with_name("interrupted")
    if folder.exists():
        shutil.copytree(folder, interrupted)
    installation.dds(*operation.arguments)
    _require_whole_backup(installation, folder, operation.after, "from the backup that was run again")

    installation.lose_archive()
    if installation.dds("restore", interrupted).status == 0:
        require_whole(read(installation), operation.after, "after a restore from the interrupted backup")
    return REPORTED


def _require_whole_backup(installation, folder, model, which):
    installation.lose_archive()
    status = installation.dds("restore", folder).status
    require_whole(read(installation), model, f"after a restore {which}")
    if status:
        raise WrongOutcomeError(f"a restore {which} exits with {status}")

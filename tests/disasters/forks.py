"""Running a function in a copy of this process, which saves the start-up and can be killed."""

import os
import pickle
import signal
import traceback

from tests.disasters.verdict import WrongOutcomeError


def in_fork(function, patience):
    """Return what the function returns, or None if it was killed. It may take `patience` seconds."""
    receiving, sending = os.pipe()
    child = os.fork()
    if not child:
        _answer(function, patience, sending)
    os.close(sending)
    with os.fdopen(receiving, "rb") as pipe:
        answer = pipe.read()
    status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    if status == -signal.SIGKILL:
        return None
    if status == -signal.SIGALRM:
        raise WrongOutcomeError(f"a command still runs after {patience} s")
    if status:
        raise WrongOutcomeError(f"a command ends its process with {status}")
    result = pickle.loads(answer)
    if isinstance(result, Exception):
        raise result
    return result


def _answer(function, patience, descriptor):
    """Send the result or the error to the parent. This never returns, so that the parent's clean-up runs once."""
    status = 1
    try:
        signal.signal(signal.SIGALRM, signal.SIG_DFL)
        signal.alarm(patience)
        try:
            result = function()
        except WrongOutcomeError as error:
            result = error
        except Exception:
            result = RuntimeError(traceback.format_exc())
        with os.fdopen(descriptor, "wb") as pipe:
            pickle.dump(result, pipe)
        status = 0
    finally:
        os._exit(status)

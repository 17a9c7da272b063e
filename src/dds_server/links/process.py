"""A link's own process. It reads its plan and any later ones on standard input, and stops when that closes.

On standard output it gives its figures and its log, as lines of JSON.
"""

import json
import logging
import os
import pickle
import signal
import sys
import threading
import time
from collections import deque
from contextlib import suppress

from dds_server.errors import explain
from dds_server.links.plan import Plan
from dds_server.links.receiver import Receiver

SYNC_EVERY = 0.2

_LINES_A_REPORT = 5

log = logging.getLogger(__name__)


class _Lines(logging.Handler):
    """Keeps the latest few log lines, so that neither a flood of them nor a deaf server holds the link up."""

    def __init__(self) -> None:
        super().__init__()
        self.waiting: deque[tuple[int, str]] = deque(maxlen=_LINES_A_REPORT)

    def emit(self, record: logging.LogRecord) -> None:
        self.waiting.append((record.levelno, record.getMessage()))


def _report(receiver: Receiver, lines: _Lines) -> None:
    logged = [lines.waiting.popleft() for _ in range(len(lines.waiting))]
    with suppress(OSError):  # the server is gone, and standard input will say so
        os.write(sys.stdout.fileno(), json.dumps({"figures": vars(receiver.figures), "log": logged}).encode() + b"\n")


def main() -> None:
    stop = threading.Event()
    lines = _Lines()
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C reaches the server too, which ends its links in turn
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, lambda *_: stop.set())
    logging.basicConfig(level=logging.INFO, handlers=[lines])
    plans = os.fdopen(os.dup(sys.stdin.fileno()), "rb")  # Python would wait for its own at the end
    receiver = Receiver(pickle.load(plans))
    changes: deque[Plan] = deque()

    def wait_for_the_server() -> None:
        with suppress(EOFError, pickle.UnpicklingError):
            while True:
                changes.append(pickle.load(plans))
        stop.set()

    def keep_syncing() -> None:
        while not stop.wait(SYNC_EVERY):
            try:
                receiver.recorder.writer.sync()
            except OSError as error:
                log.error("the disk may not have what was just received: %s", explain(error))

    def keep_reporting() -> None:
        while True:
            _report(receiver, lines)
            time.sleep(SYNC_EVERY)

    receiver.turn()
    receiver.describe()
    syncing = threading.Thread(target=keep_syncing, daemon=True)
    syncing.start()
    for job in (wait_for_the_server, keep_reporting):
        threading.Thread(target=job, daemon=True).start()
    while not stop.is_set():
        while changes:
            receiver.change(changes.popleft())
        receiver.turn()
    receiver.close()
    syncing.join()
    receiver.recorder.writer.sync()


if __name__ == "__main__":
    main()

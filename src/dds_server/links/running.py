"""The server's hold on one link's process."""

import json
import logging
import pickle
import subprocess
import sys
import threading
from contextlib import suppress
from typing import Any

from dds_server.config.live import Link
from dds_server.config.loading import Config
from dds_server.formats.framing.prefixed import Wrapping
from dds_server.formats.times import SECOND
from dds_server.links.plan import Plan
from dds_server.links.recorder import Figures

_STARTS_WITHIN = _STOPS_WITHIN = 20

log = logging.getLogger(__name__)


def plan_of(name: str, link: Link, config: Config) -> Plan:
    """Gather from the configuration what a link's process needs to know."""
    packets = config.profile.packets
    frames = config.profile.frames
    return Plan(
        name=name,
        endpoint=link.endpoint,
        connects=link.connect is not None,
        allow=link.allow,
        interface=link.interface,
        format=link.format,
        station=link.station,
        channel=link.channel,
        silence=-(-link.silence // SECOND),  # rounded up
        folder=config.data_dir.absolute() / "journal",
        reserve=config.settings.limits.min_free_space,
        with_crc=packets.with_crc,
        time_offset=packets.time.offset if packets.time.code != "none" else None,
        wrapping=Wrapping(packets.prefix, packets.suffix),
        frames=frames.layout if frames and link.format in ("frames", "kiss") else None,
        keep_idle=packets.keep_idle,
    )


class RunningLink:
    """Starts a link's process, tells it its plans, and takes in its figures and its log."""

    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self.figures: dict[str, Any] = vars(Figures(address=str(plan.endpoint)))
        self._reported = threading.Event()
        command = [sys.executable, "-P", "-m", "dds_server.links.process"]
        self._process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        self.tell(plan)
        threading.Thread(target=self._listen, name=f"link {plan.name}", daemon=True).start()

    def tell(self, plan: Plan) -> None:
        assert self._process.stdin
        self.plan = plan
        with suppress(BrokenPipeError):  # it will be found dead
            pickle.dump(plan, self._process.stdin)
            self._process.stdin.flush()

    def _listen(self) -> None:
        assert self._process.stdout
        with self._process.stdout as lines, suppress(ValueError):  # the last line of a killed process
            for report in map(json.loads, lines):
                self.figures = report["figures"]
                self._reported.set()
                for level, text in report["log"]:
                    log.log(level, "link %s: %s", self.plan.name, text)
        self._reported.set()

    def wait_until_started(self) -> None:
        self._reported.wait(_STARTS_WITHIN)

    def is_alive(self) -> bool:
        return self._process.poll() is None

    def stop(self) -> None:
        """End the process, which first writes all that it has. Kill it if that takes too long."""
        assert self._process.stdin
        with suppress(BrokenPipeError):
            self._process.stdin.close()
        try:
            self._process.wait(_STOPS_WITHIN)
        except subprocess.TimeoutExpired:
            self._process.kill()
            self._process.wait()

"""`dds serve`: the roles, put together in one process."""

import gc
import logging
import resource
import signal
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager

from dds_server.cli.allocator import reuse_memory
from dds_server.config.loading import Config, LiveConfig
from dds_server.config.settings import MAX_WEB_CONNECTIONS
from dds_server.dropbox import ftp
from dds_server.dropbox.inbox import Inbox
from dds_server.dropbox.intake import Intake
from dds_server.dropbox.watcher import POLL, Watcher
from dds_server.formats.times import SECOND
from dds_server.links.supervisor import linking
from dds_server.service import loglines
from dds_server.service.core import Service
from dds_server.service.loops import Guarded
from dds_server.service.queue.leases import LEASE
from dds_server.service.requests.dispatch import running_workers
from dds_server.service.schedules.templates import check_schedules
from dds_server.service.upkeep.needs import Notices
from dds_server.service.upkeep.status import SIGN_OF_LIFE, report_node
from dds_server.service.upkeep.timers import scheduling

ROLES = ("ftp", "web", "worker", "scheduler", "link")

log = logging.getLogger(__name__)


@contextmanager
def serving(service: Service, roles: Sequence[str] = ROLES) -> Iterator[dict[str, tuple[str, int]]]:
    """Run these roles, and yield the addresses they listen on. Front ends stop first, so that workers can finish."""
    settings = service.config().settings
    addresses: dict[str, tuple[str, int]] = {}
    service.dialect.prepare()
    with ExitStack() as stack:
        notices = Notices(service, roles)
        stack.callback(Guarded("sign-off", lambda: report_node(service, None)))
        stack.enter_context(
            service.parts.loop("sign of life", lambda: report_node(service, roles, notices()), SIGN_OF_LIFE / SECOND)
        )
        stack.enter_context(service.parts.loop("configuration", service.config, 1))
        stack.enter_context(service.parts.loop("leases", service.queue.heartbeat, LEASE / SECOND / 5))
        if "link" in roles:  # it stops last, to lose the least
            addresses |= stack.enter_context(linking(service))
        if "worker" in roles:
            stack.enter_context(running_workers(service))
        if "ftp" in roles:
            intake = Intake(service)
            watcher = Watcher(intake)
            stack.enter_context(service.parts.loop("intake", intake.drain, 0.1, intake.wake))
            stack.enter_context(service.parts.loop("watcher", watcher.poll, POLL))
            stack.enter_context(service.parts.loop("tidying", watcher.tidy, 3600))
            if settings.ftp.enabled:
                addresses["ftp"] = stack.enter_context(ftp.listening(intake))
        if "web" in roles and settings.web.enabled:
            from dds_server.web.app import listening  # a node without this role is spared the framework

            addresses["web"] = stack.enter_context(listening(service))
        if "scheduler" in roles:
            stack.enter_context(scheduling(service))
            stack.enter_context(service.parts.loop("inbox", Inbox(service).poll, 0.5))
        yield addresses


@contextmanager
def stop_signals() -> Iterator[threading.Event]:
    """Yield an event that SIGTERM and SIGINT set meanwhile."""
    stop = threading.Event()
    before = {number: signal.signal(number, lambda *_: stop.set()) for number in (signal.SIGTERM, signal.SIGINT)}
    try:
        yield stop
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def _tune() -> None:
    gc.set_threshold(5000)
    sys.setswitchinterval(0.001)  # a thread that is back from a read or a checksum should not wait long for its turn
    reuse_memory(largest=8 << 20, kept=32 << 20)


def _allow_descriptors(config: Config, roles: Sequence[str]) -> None:
    """Raise the limit on open files. The usual soft limit of 1,024 is less than the connection limits need."""
    settings = config.settings
    needs = {
        "ftp": 5 * settings.ftp.max_connections,  # control, its poller, a passive port, data, a file
        "web": 3 * MAX_WEB_CONNECTIONS,  # itself, a file or a lock, the database
        "worker": 8 * settings.delivery.workers,
        "link": 4 * len(settings.links) + 40 * len(settings.feeds),
    }
    wanted = 256 + sum(count for role, count in needs.items() if role in roles)
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    possible = wanted if hard == resource.RLIM_INFINITY else min(wanted, hard)
    if soft != resource.RLIM_INFINITY and soft < possible:
        resource.setrlimit(resource.RLIMIT_NOFILE, (possible, hard))
    if possible < wanted:
        log.warning("the process may open %d files, and its connection limits can need %d", possible, wanted)


def run(config: Config, roles: Sequence[str]) -> None:
    """Serve until SIGTERM or SIGINT, and reload the configuration at SIGHUP."""
    live = LiveConfig.for_server(config, check_schedules)
    _tune()
    loglines.set_up(config.settings.server.log_format)
    _allow_descriptors(config, roles)
    reload = threading.Event()
    signal.signal(signal.SIGHUP, lambda *_: reload.set())
    with (
        stop_signals() as stop,
        Service(live) as service,
        serving(service, roles) as addresses,
    ):
        for warning in service.config().warnings:
            log.warning("%s", warning)
        places = "".join(f", {name} on {host}:{port}" for name, (host, port) in addresses.items())
        log.info("ready: %s as %s%s", config.profile.name, "+".join(roles), places)
        while not stop.wait(0.5):  # a signal may reach another thread, and its handler runs only when this wakes
            if reload.is_set():
                reload.clear()
                Guarded("reloading", live.reload)()
        log.info("stopping")

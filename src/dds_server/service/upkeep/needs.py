"""What the configuration asks for, and the running servers do not have."""

import logging
from collections.abc import Collection, Iterator

from dds_server.config.certificates import LISTENERS, Examiner, unreadable_files
from dds_server.config.settings import Settings
from dds_server.errors import DeliveryError
from dds_server.service.core import Service

_FIXED_AT_START = {
    "server": ("database", "log_format"),
    "ftp": (
        "enabled",
        "listen",
        "require_tls",
        "passive_ports",
        "advertised_address",
        "max_connections",
        "max_connections_per_address",
    ),
    "web": ("enabled", "listen", "trusted_proxies"),
}
_MOST_NOTICES = 20

log = logging.getLogger(__name__)


def waiting_for_a_restart(started: Settings, now: Settings) -> list[str]:
    """Name the keys that were edited since a server started, and that it cannot apply."""
    keys = []
    for table, names in _FIXED_AT_START.items():
        before = getattr(started, table)
        after = getattr(now, table)
        keys += [f"{table}.{name}" for name in names if getattr(before, name) != getattr(after, name)]
        if table != "server" and bool(before.certificate) != bool(after.certificate):
            keys.append(f"{table}.certificate")
    return keys


def missing_roles(settings: Settings, running: Collection[str]) -> dict[str, str]:
    """Name the roles that no node has, each with what is not done without it."""
    needed = {}
    if settings.ftp.enabled:
        needed["ftp"] = "the drop-box takes no requests"
    if settings.web.enabled:
        needed["web"] = "the pages and the API are not served"
    needed["worker"] = "queued requests are not answered"
    needed["scheduler"] = "schedules, backups, the inbox and upkeep do not run"
    if any(one.enabled for one in (*settings.links.values(), *settings.feeds.values())):
        needed["link"] = "links receive nothing, and feeds send nothing"
    return {role: effect for role, effect in needed.items() if role not in running}


def missing_passwords(settings: Settings, roles: Collection[str] = ("worker", "scheduler")) -> Iterator[str]:
    """Name the passwords that these roles need, and that this process cannot have from its environment or a file."""
    holders = {}
    for account_name, account in settings.accounts.items():
        if account.enabled and "worker" in roles:
            for name, target in account.targets.items():
                holders[f"accounts.{account_name}.targets.{name}"] = target
    if "scheduler" in roles and settings.backup and (bucket := settings.backup.bucket):
        holders["backup"] = bucket
    for key, target in holders.items():
        try:
            target.secret()
        except DeliveryError as error:
            yield f"{key}: {error}"


class Notices:
    """Finds what one server lacks, which only that server can know. Each line is logged once, when it first holds."""

    def __init__(self, service: Service, roles: Collection[str]) -> None:
        self._service = service
        self._roles = roles
        self._started = service.config().settings
        self._examiners = {name: Examiner(name) for name in LISTENERS if name in roles}
        self._logged: set[str] = set()

    def __call__(self) -> list[str]:
        """Return the lines for the node's report. A certificate's faults are only logged: status finds them itself."""
        config = self._service.config()
        lines = []
        if keys := waiting_for_a_restart(self._started, config.settings):
            lines.append(f"the change to {', '.join(keys)} needs a restart")
        lines += missing_passwords(config.settings, self._roles)
        for name in self._examiners:
            lines += [f"{name}.certificate: the server may not read {path}" for path in unreadable_files(config, name)]
        to_log = set(lines)
        for examiner in self._examiners.values():
            certificate = examiner.examine(config, self._service.clock())
            if certificate and (line := certificate.fault or certificate.warning):
                to_log.add(line)
        for line in sorted(to_log - self._logged):
            log.warning("%s", line)
        self._logged = to_log
        return lines[:_MOST_NOTICES]

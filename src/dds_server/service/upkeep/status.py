"""The state of the whole service, for `dds status` and the operator's page."""

import json
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

from sqlalchemy import ColumnElement, Connection, delete, func, insert, select

from dds_server.config.certificates import certificates
from dds_server.config.loading import Config
from dds_server.db.database import GONE_AFTER
from dds_server.db.tables import nodes, requests
from dds_server.formats.times import SECOND, moment
from dds_server.model.refusal import Reason
from dds_server.service.backups.record import backup_state
from dds_server.service.core import Service
from dds_server.service.queue.leases import NODE, SKEW, is_local
from dds_server.service.queue.quota import use_today
from dds_server.service.queue.ticket import OUTSTANDING, State
from dds_server.service.schedules import progress, receipts
from dds_server.service.upkeep import traffic
from dds_server.service.upkeep.conditions import conditions, in_words
from dds_server.service.upkeep.needs import missing_roles

SIGN_OF_LIFE = 10 * SECOND

_MOST_STUCK_FILES = 20


def _is_alive(now: int) -> ColumnElement[bool]:
    return nodes.c.seen_at.between(now - GONE_AFTER, now + SKEW)


def report_node(service: Service, roles: Sequence[str] | None, notices: Sequence[str] = ()) -> None:
    """Tell the other nodes that this one lives, and what is wrong with it. With None for roles, say that it stops."""
    now = service.clock()
    service.config()  # looking at the files brings its faults up to date
    stuck = list(service.stuck.items())[:_MOST_STUCK_FILES]
    # A failing compaction is reported among the archive's conditions.
    failing = {name: fault for name, fault in service.parts.failing().items() if name != "compaction"}
    faults = {
        "configuration": service.config.faults,
        "inbox": [f"The inbox cannot take {path.name}: {cause}" for path, cause in stuck],
        "dead": service.parts.dead(),
        "failing": failing,
        "notices": list(notices),
    }
    with service.database.write() as connection:
        connection.execute(delete(nodes).where((nodes.c.name == NODE) | ~_is_alive(now)))
        if roles is not None:
            row = {"name": NODE, "roles": ",".join(roles), "faults": json.dumps(faults), "seen_at": now}
            connection.execute(insert(nodes), row)


def running_roles(service: Service) -> set[str]:
    """Collect the roles of all living nodes."""
    with service.database.read() as connection:
        lists = connection.scalars(select(nodes.c.roles).where(_is_alive(service.clock()))).all()
    return {role for roles in lists for role in roles.split(",")}


def status(service: Service, known_faults: Sequence[str] = ()) -> dict[str, Any]:
    """Report the state of the whole service. `attention` has a line for each thing that the operator should see to."""
    config = service.config()
    now = service.clock()
    with service.database.snapshot() as connection:
        used = use_today(connection, now)
        counts = _count_requests(connection)
        alive = connection.execute(select(nodes).where(_is_alive(now))).all()
    names = dict.fromkeys([*config.settings.accounts, *used, *(account for account, _ in counts)])
    reported = {node.name: json.loads(node.faults) for node in alive}

    attention = []
    if failed := sum(counts[name, State.FAILED] for name in names):
        attention.append(f"{failed} of the deliveries failed for good and can be retried.")
    if config.settings.server.maintenance:
        attention.append("In maintenance: requests are refused and schedules wait.")
    attention += _troubles_of_schedules(service)
    attention += _troubles_of_nodes(reported)
    lacking = missing_roles(config.settings, running_roles(service)) if alive else {}
    attention += [f"No living node has the role {role}, so {effect}." for role, effect in lacking.items()]
    served = certificates(config, now)
    for certificate in served:
        if line := certificate.fault or certificate.warning:
            attention.append(f"{line}.")
    backup = backup_state(service)
    attention += backup.in_words()
    archive = conditions(service)
    attention += in_words(archive, service)
    live = traffic.described(config)
    attention += traffic.in_words(live, bool(alive))
    data_sets = receipts.troubled(service)
    attention += ["Data set {data_set} for {account}: {receipt}".format(**found) for found in data_sets]

    faults = [*known_faults, *service.config.faults]
    for of_node in reported.values():
        faults += of_node["configuration"]
    return {
        "mission": config.profile.name,
        "nodes": [_describe_node(node, reported[node.name]) for node in alive],
        "missing_roles": list(lacking),
        "certificates": [vars(one) | {"expires": moment(one.expires)} for one in served],
        "backup": vars(backup) | {"summary": backup.summary},
        "configuration_faults": list(dict.fromkeys(faults)),
        "quota": config.settings.limits.daily_quota,
        "used": sum(used.values()),
        "accounts": [_describe_account(config, name, used.get(name, 0), counts) for name in names],
        "data_sets": data_sets,
        **live,
        "archive": vars(archive),
        "attention": attention,
    }


def _count_requests(connection: Connection) -> Counter[tuple[str, str]]:
    """Count the outstanding and the failed requests, by account and state."""
    row = requests.c
    query = select(row.account, row.state, func.count()).where(row.state.in_([*OUTSTANDING, State.FAILED]))
    found = connection.execute(query.group_by(row.account, row.state))
    return Counter({(account, state): count for account, state, count in found})


def _troubles_of_schedules(service: Service) -> Iterator[str]:
    """Name each schedule that has a fault, or whose last request was refused for more than a lack of data."""
    for schedule in progress.describe(service):
        trouble = schedule["fault"]
        last_state = schedule["last_state"] or ""
        if not trouble and last_state.startswith(("error", "rejected")):
            trouble = last_state
        if trouble and Reason.NO_DATA not in trouble:
            yield f"Schedule {schedule['name']}: {trouble}"


def _troubles_of_nodes(reported: dict[str, dict[str, Any]]) -> list[str]:
    """Put the nodes' reports into words. They share the inbox, so each line on it is given once."""
    lines = list(dict.fromkeys(line for faults in reported.values() for line in faults["inbox"]))
    for node, faults in reported.items():
        lines += [f"On {node}, {part} has died; restart the server." for part in faults.get("dead", ())]
        lines += [f"On {node}, {job} is failing: {fault}" for job, fault in faults.get("failing", {}).items()]
        lines += [f"On {node}, {notice}." for notice in faults.get("notices", ())]
    return lines


def _describe_node(node: Any, faults: dict[str, Any]) -> dict[str, Any]:
    return {
        "name": node.name,
        "roles": node.roles.split(","),
        "local": is_local(node.name),
        "dead": faults.get("dead", []),
    }


def _describe_account(config: Config, name: str, used: int, counts: Counter[tuple[str, str]]) -> dict[str, Any]:
    """Describe an account, which may have left the configuration since it made its requests."""
    account = config.account(name)
    return {
        "account": name,
        "enabled": account.enabled if account else None,
        "quota": account.daily_quota if account else None,
        "used": used,
        **{state.value: counts[name, state] for state in (*OUTSTANDING, State.FAILED)},
    }

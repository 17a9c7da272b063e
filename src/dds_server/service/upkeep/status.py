"""The state of the whole service, for `dds status` and the operator's page."""

import json
from collections import Counter
from collections.abc import Sequence
from typing import Any

from sqlalchemy import ColumnElement, delete, func, insert, select

from dds_server.config.certificates import certificates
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


def _is_alive(now: int) -> ColumnElement[bool]:
    return nodes.c.seen_at.between(now - GONE_AFTER, now + SKEW)


def report_node(service: Service, roles: Sequence[str] | None, notices: Sequence[str] = ()) -> None:
    """Tell the others that this process lives, and what is wrong with its configuration; or that it stops."""
    now = service.clock()
    service.config()
    waiting = [f"The inbox cannot take {path.name}: {cause}" for path, cause in list(service.stuck.items())[:20]]
    failing = {name: fault for name, fault in service.parts.failing().items() if name != "compaction"}  # it has its own
    faults = {
        "configuration": service.config.faults,
        "inbox": waiting,
        "dead": service.parts.dead(),
        "failing": failing,
        "notices": list(notices),
    }
    with service.database.write() as connection:
        connection.execute(delete(nodes).where((nodes.c.name == NODE) | ~_is_alive(now)))
        if roles is not None:
            row = {
                "name": NODE,
                "roles": ",".join(roles),
                "faults": json.dumps(faults),
                "seen_at": now,
            }
            connection.execute(insert(nodes), row)


def running_roles(service: Service) -> set[str]:
    with service.database.read() as connection:
        lists = connection.scalars(select(nodes.c.roles).where(_is_alive(service.clock()))).all()
    return {role for roles in lists for role in roles.split(",")}


def status(service: Service, known_faults: Sequence[str] = ()) -> dict[str, Any]:
    config, now, row = service.config(), service.clock(), requests.c
    counted = select(row.account, row.state, func.count()).where(row.state.in_([*OUTSTANDING, State.FAILED]))
    with service.database.snapshot() as connection:
        used = use_today(connection, now)
        counts = Counter(
            {(account, state): n for account, state, n in connection.execute(counted.group_by(row.account, row.state))}
        )
        alive = connection.execute(select(nodes).where(_is_alive(now))).all()
    names = dict.fromkeys([*config.settings.accounts, *used, *(account for account, _ in counts)])
    failed = sum(counts[name, State.FAILED] for name in names)
    attention = [f"{failed} of the deliveries failed for good and can be retried."] if failed else []
    attention += ["In maintenance: requests are refused and schedules wait."] * config.settings.server.maintenance
    for found in progress.describe(service):
        trouble = found["fault"] or (
            (found["last_state"] or "").startswith(("error", "rejected")) and found["last_state"]
        )
        attention += [f"Schedule {found['name']}: {trouble}"] if trouble and Reason.NO_DATA not in trouble else []
    reported = {node.name: json.loads(node.faults) for node in alive}
    attention += dict.fromkeys(line for faults in reported.values() for line in faults["inbox"])
    for node, of_node in reported.items():
        attention += [f"On {node}, {part} has died; restart the server." for part in of_node.get("dead", ())]
        attention += [f"On {node}, {job} is failing: {fault}" for job, fault in of_node.get("failing", {}).items()]
        attention += [f"On {node}, {notice}." for notice in of_node.get("notices", ())]
    lacking = missing_roles(config.settings, running_roles(service)) if alive else {}
    attention += [f"No living node has the role {role}, so {effect}." for role, effect in lacking.items()]
    served = certificates(config, now)
    attention += [f"{line}." for one in served if (line := one.fault or one.warning)]
    backup = backup_state(service)
    attention += backup.in_words()
    attention += in_words(archive := conditions(service), service)
    live = traffic.described(config)
    attention += traffic.in_words(live, bool(alive))
    data_sets = receipts.troubled(service)
    attention += ["Data set {data_set} for {account}: {receipt}".format(**found) for found in data_sets]
    faults = [
        *known_faults,
        *service.config.faults,
        *(fault for of_node in reported.values() for fault in of_node["configuration"]),
    ]
    return {
        "mission": config.profile.name,
        "nodes": [
            {
                "name": node.name,
                "roles": node.roles.split(","),
                "local": is_local(node.name),
                "dead": reported[node.name].get("dead", []),
            }
            for node in alive
        ],
        "missing_roles": list(lacking),
        "certificates": [vars(one) | {"expires": moment(one.expires)} for one in served],
        "backup": vars(backup) | {"summary": backup.summary},
        "configuration_faults": list(dict.fromkeys(faults)),
        "quota": config.settings.limits.daily_quota,
        "used": sum(used.values()),
        "accounts": [
            {
                "account": name,
                "enabled": account and account.enabled,
                "quota": account and account.daily_quota,
            }
            | {"used": used.get(name, 0)}
            | {state.value: counts[name, state] for state in (*OUTSTANDING, State.FAILED)}
            for name, account in zip(names, map(config.account, names), strict=True)
        ],
        "data_sets": data_sets,
        **live,
        "archive": vars(archive),
        "attention": attention,
    }

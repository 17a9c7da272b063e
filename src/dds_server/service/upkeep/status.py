"""The state of the whole service, for `dds status` and the operator's page."""

import json
from collections import Counter
from collections.abc import Sequence
from typing import Any

from sqlalchemy import delete, func, insert, select

from dds_server.db.tables import nodes, requests
from dds_server.formats.times import SECOND
from dds_server.model.refusal import Reason
from dds_server.service.core import Service
from dds_server.service.queue.leases import NODE, is_local
from dds_server.service.queue.quota import use_today
from dds_server.service.queue.ticket import OUTSTANDING, State
from dds_server.service.schedules import firing, receipts

SIGN_OF_LIFE = 10 * SECOND
_GONE_AFTER = 3 * SIGN_OF_LIFE


def report_node(service: Service, roles: Sequence[str] | None) -> None:
    """Tell the others that this process lives, and what is wrong with its configuration; or that it stops."""
    now = service.clock()
    service.config()
    waiting = [f"The inbox cannot take {path.name}: {cause}" for path, cause in list(service.stuck.items())[:20]]
    with service.database.write() as connection:
        connection.execute(delete(nodes).where((nodes.c.name == NODE) | (nodes.c.seen_at < now - _GONE_AFTER)))
        if roles is not None:
            row = {
                "name": NODE,
                "roles": ",".join(roles),
                "faults": json.dumps({"configuration": service.config.faults, "inbox": waiting}),
                "seen_at": now,
            }
            connection.execute(insert(nodes), row)


def status(service: Service, known_faults: Sequence[str] = ()) -> dict[str, Any]:
    config, now, row = service.config(), service.clock(), requests.c
    counted = select(row.account, row.state, func.count()).where(row.state.in_([*OUTSTANDING, State.FAILED]))
    with service.database.snapshot() as connection:
        used = use_today(connection, now)
        counts = Counter(
            {(account, state): n for account, state, n in connection.execute(counted.group_by(row.account, row.state))}
        )
        alive = connection.execute(select(nodes).where(nodes.c.seen_at >= now - _GONE_AFTER)).all()
    names = dict.fromkeys([*config.settings.accounts, *used, *(account for account, _ in counts)])
    failed = sum(counts[name, State.FAILED] for name in names)
    attention = [f"{failed} of the deliveries failed for good and can be retried."] if failed else []
    attention += ["In maintenance: requests are refused and schedules wait."] * config.settings.server.maintenance
    for found in firing.describe(service):
        trouble = found["fault"] or (
            (found["last_state"] or "").startswith(("error", "rejected")) and found["last_state"]
        )
        attention += [f"Schedule {found['name']}: {trouble}"] if trouble and Reason.NO_DATA not in trouble else []
    attention += dict.fromkeys(line for node in alive for line in json.loads(node.faults)["inbox"])
    data_sets = receipts.troubled(service)
    attention += ["Data set {data_set} for {account}: {receipt}".format(**found) for found in data_sets]
    faults = [
        *known_faults,
        *service.config.faults,
        *(fault for node in alive for fault in json.loads(node.faults)["configuration"]),
    ]
    return {
        "mission": config.profile.name,
        "nodes": [{"name": node.name, "roles": node.roles.split(","), "local": is_local(node.name)} for node in alive],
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
        "attention": attention,
    }

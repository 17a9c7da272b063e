"""Which backups of a series an installation has made itself.

The archive's identity cannot tell, since a plain copy and a snapshot have it too. So each backup gets a random token,
which is first written to the data folder. If that file is lost, the earlier backups count as another's, and stay.
"""

import json
import secrets
from collections.abc import Sequence
from pathlib import Path

from dds_server.archive.storage.ledger import stamp_of
from dds_server.service.backups.manifest import Succession, write_file
from dds_server.service.backups.series import Member
from dds_server.service.core import Service

FILE = "backups.json"
_REMEMBERED = 200
"""So many tokens are kept though their backups are not in sight. They may be on a disk that is away at present."""


def _tokens(service: Service) -> list[str]:
    try:
        return [str(token) for token in json.loads((service.data_dir / FILE).read_bytes())]
    except (FileNotFoundError, ValueError, TypeError):
        return []


def own_among(service: Service, members: Sequence[Member]) -> list[Member]:
    """Pick out the installation's own backups, in the order in which it made them. No clock has a say in that."""
    with service.database.read() as connection:
        identity = stamp_of(connection).identity
    home = service.config().path.parent.resolve()
    alike = {}
    for member in members:
        manifest = member.manifest
        if manifest.identity == identity and Path(manifest.home or "").resolve() == home:
            alike[manifest.token] = member
    return [alike[token] for token in _tokens(service) if token in alike]


def claim_next(service: Service, own: Sequence[Member]) -> Succession:
    """Note the token of the backup that is about to be made."""
    follows = [one.manifest.token for one in own if one.manifest.token]
    tokens = [*_tokens(service), secrets.token_hex(8)]
    wanted = {*follows, *tokens[-_REMEMBERED:]}
    kept = [token for token in tokens if token in wanted]
    write_file(service.data_dir / FILE, [json.dumps(kept).encode()])
    return Succession(tokens[-1], follows)

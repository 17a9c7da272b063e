"""A link whose disk fills while it connects."""

import select
import socket
from contextlib import closing
from dataclasses import replace

from dds_server.links import receiver
from dds_server.links.running import plan_of
from tests.support.wire import bodies, series


def test_a_connection_that_is_made_while_the_disk_is_full_is_kept(site, monkeypatch):
    """The system has acknowledged what the station sent on it, so nobody would send that again."""
    packets = series(820, 20)
    with socket.create_server(("127.0.0.1", 0)) as station:
        station.settimeout(30)
        site.configure(links={"in": {"connect": f"tcp://127.0.0.1:{station.getsockname()[1]}"}})
        config = site.service.config()
        plan = plan_of("in", config.settings.links["in"], config)
        with closing(receiver.Receiver(replace(plan, reserve=1 << 62))) as link:
            link.turn()
            with station.accept()[0] as connection:
                connection.sendall(packets[0][:9])  # it is written, as damage, when the connection has ended
            while not link.recorder.fault:
                link.turn()
            monkeypatch.setattr(receiver, "CONNECT_WITHIN", 0)
            while not select.select([station], [], [], 0)[0]:
                link.turn()
            with station.accept()[0] as connection:
                connection.sendall(b"".join(packets))
                link.turn()
                link.change(plan)
                for _ in range(5):
                    link.turn()
    assert bodies(site.export(820)) == packets

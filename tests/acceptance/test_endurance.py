"""Real processes that are killed, starved and reconfigured."""

import ftplib
import json
import random
import shutil
import subprocess
import threading
import time
from concurrent.futures import Future
from pathlib import Path

import pytest

from tests.support import wire
from tests.support.machine import eventually, program
from tests.support.receivers import Receiver
from tests.support.site import DDS, Site, account
from tests.support.wire import bodies, request_xml, series

PACKETS = series(820, 4000, data=bytes(range(250)) * 4)
SIZE = sum(len(packet) + 18 for packet in PACKETS)


def used(site):
    return site.dds("status", "--json").json["used"]


def test_kills_at_every_stage_lose_no_request_and_charge_each_once(site, receiver):
    site.ingest(PACKETS)
    noise, names = random.Random(4), []

    def whole_files_only():
        for name in set(names) & set(receiver.names()):
            data = receiver.wait(name)
            assert bodies(wire.unzip(data)[1] if name.endswith("Z") else data) == PACKETS

    for stage in ["admission", "claim", "USER", "STOR", "upload", "SIZE", "RNFR", "RNTO", "upload", "QUIT"]:
        started, reached = Future(), threading.Event()
        zipped = noise.random() < 0.5
        names.append(f"{len(names)}{'Z' * zipped}")
        if stage.isupper():  # dies before it can hear the answer
            receiver.on[stage] = lambda *_, started=started, reached=reached: started.result().kill() or reached.set()
        elif stage == "upload":
            receiver.on["STOR"] = lambda *_, reached=reached: reached.set()
        # Only now, or an earlier request could log in unseen, and this one would take over its connection.
        server = site.serve("--role", "ftp", "--role", "worker")
        started.set_result(server)
        request = request_xml(filename=names[-1].rstrip("Z"), sfdu=False, compression="ZIP" if zipped else "NONE")
        if receiver.on:  # by the folder, since an earlier request may be what reaches the stage first
            site.file("upload", request).rename(site.data / f"dropbox/ALICE/{len(names)}.XML")
        else:
            server.send(request)
        assert not receiver.on or reached.wait(60)
        time.sleep(0 if stage == "admission" else noise.uniform(0, 0.02))
        server.kill()
        receiver.on.clear()
        whole_files_only()
    site.serve()
    log = site.settled(len(names))
    assert [request["state"] for request in log] == ["delivered"] * len(names)
    assert (receiver.names(), used(site)) == (sorted(names), SIZE * len(names))
    whole_files_only()
    site.dds("archive", "verify")


@pytest.mark.parametrize("command", ["ingest", "compact"])
@pytest.mark.slow
def test_a_kill_while_segments_are_written_leaves_the_archive_whole(site, command):
    packets = [packet for apid in range(100, 160) for packet in series(apid, 40)]
    path, noise = site.file("pass.bin", packets), random.Random(command)
    site.ingest(packets[::4])
    if command == "compact":
        site.ingest(packets)
    for _ in range(3):
        known = set(site.data.glob("segments/*/*"))
        arguments = ["ingest", path] if command == "ingest" else ["archive", "compact"]
        with subprocess.Popen([*DDS, *arguments, "--config", site.path], stdout=subprocess.DEVNULL) as process:
            eventually(
                lambda known=known, process=process: (
                    set(site.data.glob("segments/*/*")) - known or process.poll() is not None
                )
            )
            time.sleep(noise.uniform(0, 0.02))
            process.kill()
        site.dds("archive", "verify")
        assert len(bodies(site.export("100-159"))) in (len(packets), len(packets) // (4 if command == "ingest" else 1))
    site.ingest(packets)
    site.dds("archive", "compact")
    assert sorted(bodies(site.export("100-159"))) == sorted(packets)
    assert len(list(site.data.glob("segments/*/*"))) == 60


def cut_off(handler, path):
    handler.ftp_STOR(path)
    handler.ioloop.call_later(0, handler.close)
    return True


TROUBLES = {
    "stalls": ("STOR", lambda handler, path: True),
    "cuts": ("STOR", cut_off),
    "refuses": ("RNTO", lambda handler, path: handler.respond("553 No.") or True),
}


@pytest.mark.parametrize("trouble", ["down", *TROUBLES])
def test_a_troubled_receiver_gets_its_file_later_and_delays_nobody(site, receiver, tmp_path, trouble):
    site.ingest(PACKETS)
    other = Receiver(tmp_path / "other")
    site.configure(
        delivery={"retry_delay": "0.2s", "retries": 20, "timeout": "2s"}, accounts={"BOB": account(other.target)}
    )
    receiver.stop() if trouble == "down" else receiver.on.update([TROUBLES[trouble]])
    server = site.serve("--role", "ftp,worker")
    server.send(request_xml(sfdu=False))
    server.send(request_xml(user="BOB", sfdu=False), user="BOB")
    assert bodies(other.wait("out.dat")) == PACKETS
    other.stop()
    eventually(lambda: "request 1: delivery failed, retry 1" in server.log)
    assert "out.dat" not in receiver.names()
    receiver.start() if trouble == "down" else receiver.on.clear()
    assert [request["state"] for request in site.settled(2)] == ["delivered"] * 2
    assert (receiver.names(), bodies(receiver.wait("out.dat")), used(site)) == (["out.dat"], PACKETS, 2 * SIZE)


@pytest.fixture
def small_disk(site):
    site.data.mkdir()
    mounted = subprocess.run(
        [program("mount"), "-t", "tmpfs", "-o", "size=16m", "tmpfs", site.data], capture_output=True
    )
    if mounted.returncode:
        pytest.skip("this user may not mount a small file system")
    yield
    subprocess.run([program("umount"), "--lazy", site.data], check=True)


@pytest.mark.parametrize("reserve", [0, "1 MB"])
@pytest.mark.slow
def test_a_full_disk_damages_nothing_and_work_resumes(site, receiver, small_disk, reserve):
    site.configure(limits={"min_free_space": reserve})
    site.ingest(PACKETS[:100])
    for number in (1, 2):
        site.dds("aux", "add", site.file(f"EVTR_{number}.ROS", random.Random(number).randbytes(1_500_000)))
    server = site.serve()
    ballast = site.data / "ballast"
    ballast.write_bytes(bytes(shutil.disk_usage(site.data).free - 2_400_000))
    assert "space" in site.dds("ingest", site.file("big", PACKETS), status=1).err
    server.send(request_xml("EVTR", "full", data_type="AUX"))
    assert "ERROR-55" in wire.Sfdu(receiver.wait("full")).message
    with pytest.raises(OSError, match="No space"), ballast.open("ab", buffering=0) as file:
        for _ in range(10_000):
            file.write(bytes(4096))
    with pytest.raises(ftplib.error_temp, match="452"):
        server.send(request_xml())
    ballast.unlink()
    site.ingest(PACKETS)
    server.send(request_xml(sfdu=False))
    assert bodies(receiver.wait("out.dat")) == PACKETS
    site.dds("archive", "verify")


@pytest.mark.slow
def test_a_backup_taken_under_load_gives_the_same_responses(site, receiver, tmp_path):
    site.ingest(series(823, 100))
    site.dds("aux", "add", site.file("EVTR_A_00001.ROS", "events"))
    server = site.serve()
    paths = [site.file(f"part{index}", PACKETS[index * 20 : index * 20 + 20]) for index in range(200)]
    with subprocess.Popen([*DDS, "ingest", *paths, "--config", site.path], stdout=subprocess.DEVNULL):
        eventually(lambda: len(list(site.data.glob("segments/820/*"))) > 10)
        server.send(*(request_xml(823, number) for number in range(5)))
        receiver.wait("0")
        site.dds("backup", tmp_path / "backup")
    copy = Site(tmp_path / "copy", {"url": (tmp_path / "copied").as_uri()})
    copy.dds("restore", tmp_path / "backup")
    copy.dds("archive", "verify")
    restored = bodies(copy.export(820))
    assert restored == PACKETS[: len(restored)]
    assert len(restored) % 20 == 0
    assert [copy.export(source) for source in (823, "EVTR")] == [site.export(source) for source in (823, "EVTR")]
    copy.serve().send(request_xml(823, "again"))
    assert {request["state"] for request in copy.settled(2)} == {"delivered"}
    eventually((tmp_path / "copied/again").exists)
    assert wire.Sfdu((tmp_path / "copied/again").read_bytes()).data == wire.Sfdu(receiver.wait("0")).data
    copy.close()


def test_the_inbox_and_a_schedule_deliver_with_nobody_there(site, receiver):
    site.file("new.xml", request_xml(filename="new", sfdu=False))
    site.configure(schedules={"new": {"account": "ALICE", "request": "new.xml", "every": "1s", "window": "new"}})
    site.serve()
    inbox = {
        "good.bin": PACKETS[:5],
        "torn.bin": [*PACKETS[5:9], b"\xff"],
        "junk": b"\xff" * 99,
        "EVTR_A.ROS": "x",
        "a.part": "x",
    }
    for name, content in inbox.items():
        site.file(f"data/inbox/{name}", content)
    folder = site.data / "inbox"
    eventually(lambda: {path.name for path in folder.iterdir()} == {"done", "failed", "a.part"})
    assert {path.name for path in (folder / "done").iterdir()} == {"good.bin", "EVTR_A.ROS"}
    assert "nothing readable" in (folder / "failed/junk.reason.txt").read_text()
    assert "4 stored" in (folder / "failed/torn.bin.reason.txt").read_text()

    def received():
        return sorted(
            body for name in receiver.names() if name.startswith("new") for body in bodies(receiver.wait(name))
        )

    eventually(lambda: len(received()) >= 9)
    assert received() == PACKETS[:9]


def test_edits_apply_at_once_and_a_broken_one_is_reported(site, receiver):
    site.ingest(PACKETS[:3])
    site.configure(server={"log_format": "json"})
    server = site.serve()
    site.configure(accounts={"BOB": account(receiver.target, daily_quota=1)})
    server.send(request_xml(user="BOB", filename="poor"), user="BOB")
    assert "ERROR-57" in wire.Sfdu(receiver.wait("poor")).message
    Path(site.path).write_text(site.path.read_text() + "[accounts.BOB\n")
    server.send(request_xml(filename="still"))
    assert wire.Sfdu(receiver.wait("still")).message == "NO ERROR"
    assert "Configuration fault" in site.dds("status", status=2).out
    site.alice(enabled=False)
    with pytest.raises(ftplib.error_perm, match="disabled"):
        server.ftp()
    lines = [json.loads(line) for line in server.log.splitlines()]
    assert any("last good configuration" in line["message"] for line in lines)
    assert any(line["request_id"] == 2 and "delivered" in line["message"] for line in lines)

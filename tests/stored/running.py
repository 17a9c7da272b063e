"""A second stored installation, with what only time and mishaps bring: progress, polls, a loss and many backups."""

import shutil
from contextlib import closing

from dds_server.model.request import Form
from dds_server.service.requests import direct
from dds_server.service.schedules import firing, progress
from dds_server.web.submitting import as_submission, shaped
from tests.support.s3 import S3Server
from tests.support.site import Site
from tests.support.wire import request_xml, series

MIDNIGHT = 1_700_006_400
"""2023-11-15, the first after the start of a site's clock."""
SCHEDULES = {"daily": {"account": "ALICE", "request": "daily.xml", "cron": "0 0 * * *", "window": "since-last"}}
SENT = series(1476, 10, MIDNIGHT - 100)
NOT_YET_SENT = series(1476, 10, MIDNIGHT + 100, first=10)
LOST = series(820, 50, MIDNIGHT - 100)
PROFILE = """extends = "rosetta"
[[parameters.tables]]
file = "fields.csv"
apid = 1476
"""
FIELDS = "name,data_type,bit_length\nFIRST,uint,8\n"


def _fill(site):
    site.file("../elsewhere/mission.toml", PROFILE)
    site.file("../elsewhere/fields.csv", FIELDS)
    site.file("daily.xml", request_xml(1476, "daily", sfdu=False))
    site.configure(server={"mission": "../elsewhere/mission.toml"}, schedules=SCHEDULES)
    site.ingest([*SENT, *NOT_YET_SENT])
    progress.register(site.service)
    poll = shaped(as_submission(site.service, {"data_type": "PAR", "source": "FIRST"}), Form.CSV, empty_ok=True)
    for _ in range(3):
        list(direct.stream(site.service, "ALICE", poll, bare=False))
    site.clock.advance(2 * 3600)
    firing.tick(site.service)
    site.work()


def _back_up_to_a_bucket(site, out):
    """Store the bucket's objects as files."""
    with closing(S3Server()) as server:
        server.wait()
        bucket = server.new_bucket()
        keys = bucket.target("admin", "site")
        keys["to"] = keys.pop("url")
        site.configure(backup=keys)
        site.dds("backup")
        site.configure(backup=None)
        for name in bucket.names():
            (out / name).parent.mkdir(parents=True, exist_ok=True)
            (out / name).write_bytes(bucket.read(name))


def _lose_what_no_backup_has(site):
    site.ingest(LOST)
    (site.folder / "input.bin").unlink()
    site.forget_service()
    for path in [*site.data.glob("segments/820/*.seg"), *site.data.glob("dds.sqlite*")]:
        path.unlink()
    site.dds("restore", site.folder / "backups", status=3)


def make_running(scratch, receiver, lasting_target, out):
    site = Site(scratch / "running", receiver.target)
    _fill(site)
    site.alice(targets={"home": lasting_target})
    _back_up_to_a_bucket(site, out / "bucket")
    site.configure(backup={"to": "backups", "keep": 2})
    site.dds("backup")
    site.dds("backup")
    _lose_what_no_backup_has(site)
    shutil.copytree(site.folder, out / "site", ignore=shutil.ignore_patterns("locks"))
    shutil.copytree(scratch / "elsewhere", out / "elsewhere")

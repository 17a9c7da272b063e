"""The walk-throughs for a test bench and for a scientist. That for an operator is in test_service.py."""

import re
import subprocess
import sys

import pytest
from playwright.sync_api import expect

from dds_server.cli.demo import simulation
from dds_server.service.access import tokens
from tests.acceptance.test_examples import with_dds
from tests.support.browser import look, sign_in
from tests.support.databases import rows
from tests.support.machine import eventually, free_port
from tests.support.manual import blocks, text


@pytest.mark.slow
def test_a_bench_gets_from_a_socket_and_a_spreadsheet_to_a_live_plot(tmp_path, page):
    ports = {old: str(free_port()) for old in ("2121", "8080", "10015")}

    def local(words):
        return re.sub("|".join(ports), lambda port: ports[port[0]], words)

    (tmp_path / "hk.csv").write_text(blocks("docs/bench.md", "csv")[0])
    (tmp_path / "mission.toml").write_text(blocks("docs/bench.md", "toml")[0])
    start, afterwards = map(local, blocks("docs/bench.md", "sh"))
    edits = ";".join(f"s/{old}/{new}/" for old, new in ports.items())
    start = start.replace("dds check", f"sed -i '{edits}' dds.toml\ndds check")
    script = f"trap 'kill %1; wait' EXIT\n{start}\ntouch started\nread\n{afterwards}"
    plots, latest = re.findall(r"<(http.*?)>", local(text("docs/bench.md")))
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with (
        subprocess.Popen(["bash", "-ec", script], cwd=tmp_path, env=with_dds(), **pipes) as shell,
        subprocess.Popen([sys.executable, "-c", local(blocks("docs/bench.md", "python")[0])]) as unit,
    ):
        try:
            eventually((tmp_path / "started").exists, "the server", 120)
            sign_in(page, plots, "BENCH", "login-word")
            expect(page.locator(".panel").first).to_contain_text("to 59.5 degC", timeout=60_000)
            look(page, "bench")
            page.goto(latest)
            expect(page.locator("tr", has_text="BOARD_TEMP")).to_contain_text("-high", timeout=60_000)
            expect(page.locator("tr", has_text="BUS_VOLTS")).to_contain_text("28 V")
            said, _ = shell.communicate("\n")
        finally:
            unit.kill()
    assert shell.returncode == 0
    assert re.search(r"BOARD_TEMP .* hard-high +59\.5", said)
    assert {row["MODE"] for row in rows((tmp_path / "run.csv").read_text())} == {"SCIENCE"}


def test_a_scientist_gets_from_a_login_to_the_events_around_an_anomaly(site, monkeypatch, capsys):
    simulation.write_mib(site.folder / "mib")
    site.profile('extends = "rosetta"\n[parameters]\nmib = "mib"')
    site.ingest([packet for *_, packet in simulation.simulate()])
    monkeypatch.setenv("DDS_URL", site.serve().url)
    monkeypatch.setenv("DDS_TOKEN", tokens.issue(site.service, "ALICE", tokens.API))
    names = {}
    with pytest.warns(UserWarning, match="gap"):
        exec("".join(blocks("docs/analysis.md", "python")), names)
    names["dds"].close()
    said = capsys.readouterr().out
    assert len(names["values"]) == (86400 - 2400) // 8
    assert names["hourly"]["CURRENT_max"].max() == 900
    assert "CURRENT reached 900 mA at 2014-11-12T05:30:00Z" in said
    assert "05:30:00Z 4 Over-current, going to safe mode {'TRIP_CURRENT': 900}" in said

import subprocess
import sys

from tests.support import wire


def test_a_catalogue_that_the_tables_can_answer_loads_no_numpy(site):
    site.ingest(wire.series(820, 37))
    command = [sys.executable, "-X", "importtime", "-m", "dds_server", "catalogue", "--config", site.path]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    loaded = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert " 37 " in done.stdout
    assert "sqlalchemy" in loaded
    assert "numpy" not in loaded

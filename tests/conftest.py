import pytest
from hypothesis import HealthCheck, settings

from tests.support.receivers import Receiver
from tests.support.site import Site

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _no_ambient_configuration(monkeypatch):
    monkeypatch.delenv("DDS_CONFIG", raising=False)


@pytest.fixture
def receiver(tmp_path):
    receiver = Receiver(tmp_path / "team")
    yield receiver
    receiver.stop()


@pytest.fixture
def site(tmp_path, receiver):
    site = Site(tmp_path / "site", receiver.target)
    yield site
    site.close()

import gc

import pytest

from dds_server.errors import ConfigError
from dds_server.parameters.loading import Description, load_periods


@pytest.mark.parametrize("was_enabled", [True, False])
def test_a_failed_load_leaves_the_garbage_collector_as_it_was(tmp_path, was_enabled):
    if not was_enabled:
        gc.disable()
    try:
        with pytest.raises(ConfigError, match="there is no table pid"):
            load_periods([(0, Description(tmp_path, (), {}, {}))])
        assert gc.isenabled() == was_enabled
    finally:
        gc.enable()

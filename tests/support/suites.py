"""The rules that give a test to `make test-slow` though it has no marker. `make test` runs the rest."""

from collections import Counter

import pytest

from tests.support.machine import ROOT

COSTLY_FIXTURES = {"page", "postgresql", "s3_server"}
"""A test that needs one of these is slow, unless it has the marker `quick`."""

ONE_IN = 5
MANY_CASES = {
    ROOT / "tests" / name
    for name in (
        "acceptance/test_answers.py",
        "acceptance/test_cluster.py",
        "acceptance/test_dropbox.py",
        "acceptance/test_endurance.py",
        "acceptance/test_faults.py",
        "acceptance/test_following_values.py",
        "acceptance/test_identifiers.py",
        "acceptance/test_peers.py",
        "acceptance/test_portals.py",
        "acceptance/test_reconnecting.py",
        "acceptance/test_samples.py",
        "acceptance/test_ssh_keys.py",
        "integration/archive/test_any_clock.py",
        "integration/archive/test_any_history.py",
        "integration/archive/test_balance.py",
        "integration/archive/test_captures.py",
        "integration/archive/test_catalogues_and_gaps.py",
        "integration/archive/test_clocks.py",
        "integration/archive/test_frames.py",
        "integration/archive/test_guessing.py",
        "integration/archive/test_hex_tables.py",
        "integration/archive/test_mistakes.py",
        "integration/archive/test_mixed_recordings.py",
        "integration/archive/test_nothing_invented.py",
        "integration/archive/test_one_intake.py",
        "integration/archive/test_rebuilding.py",
        "integration/archive/test_recorders.py",
        "integration/archive/test_station_frames.py",
        "integration/archive/test_untimed.py",
        "integration/archive/test_wrappers.py",
        "integration/links/test_journals.py",
        "integration/parameters/test_mib.py",
        "integration/parameters/test_variable.py",
        "integration/parameters/test_xtce.py",
        "integration/parameters/test_xtce_repeats.py",
        "integration/service/test_calendar.py",
        "integration/service/test_clock_steps.py",
        "integration/service/test_damaged_backups.py",
        "integration/service/test_recovery_mishaps.py",
        "integration/service/test_requests.py",
        "integration/test_saved_text.py",
        "integration/test_stored.py",
        "unit/test_block_borders.py",
        "unit/test_framing.py",
        "unit/test_streams.py",
        "unit/test_timetable.py",
    )
}
"""In these files, a test's first, sixth, eleventh ... case is quick, and the others are slow."""


def mark_slow_tests(items):
    cases = Counter()
    for item in items:
        if item.get_closest_marker("slow") or item.get_closest_marker("quick"):
            continue
        if COSTLY_FIXTURES.intersection(item.fixturenames):
            item.add_marker(pytest.mark.slow)
        elif item.path in MANY_CASES:
            test = item.nodeid.partition("[")[0]
            if cases[test] % ONE_IN:
                item.add_marker(pytest.mark.slow)
            cases[test] += 1

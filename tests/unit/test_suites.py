from tests.support.suites import MANY_CASES


def test_each_file_that_a_rule_names_exists():
    assert [path for path in MANY_CASES if not path.is_file()] == []

from tests.halves import deal


def test_every_test_is_dealt_and_each_half_sees_both_values_of_a_flag():
    cases = [f"test_b[{case}-{flag}]" for case in "xyz" for flag in (False, True)]
    halves = deal(["test_a", *cases, "test_c", "test_d"])
    assert list(halves) == ["test_a", *cases, "test_c", "test_d"]
    assert {halves["test_c"], halves["test_d"]} == {1, 2}
    for flag in ("False]", "True]"):
        assert {halves[case] for case in cases if case.endswith(flag)} == {1, 2}

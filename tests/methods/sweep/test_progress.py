import pytest

import pyomo_pmp as pmp


@pytest.mark.parametrize("rule", [{"eps1": 1e-2}, {"eps2": 0.5}, {"eps1": 1e-2, "eps2": 5}])
def test_the_papers_stopping_rules_never_claim_an_optimum(demo, rule):
    found = pmp.solve(demo, "mann", **rule)
    assert found.status == "small_change" and found.gap > 1e-8


def test_both_stopping_rules_must_hold_if_both_are_given(demo):
    for strict, loose in [({"eps1": 1e-4}, {"eps2": 1e9}), ({"eps2": 0.05}, {"eps1": 1e9})]:
        counts = [pmp.solve(demo, "mann", **rules).iterations for rules in (loose, strict, strict | loose)]
        assert counts[0] < counts[1] == counts[2]

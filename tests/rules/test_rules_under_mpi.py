import json
from functools import cache

import pandas as pd
import pytest

import pyomo_pmp as pmp
from pyomo_pmp.cli.main import main
from tests.rules.random_mandates import optimum, random_fund, random_mandate
from tests.rules.test_optimum import near
from tests.support import ROOT, launch, needs_mpi

pytestmark = [needs_mpi, pytest.mark.filterwarnings("ignore::pyomo_pmp.PmpWarning")]
SEEDS = {2: range(36), 3: range(60, 66)}  # three ranks on two cores wait long for each other


@cache
def seen_by(ranks):
    done = launch(ranks, "tests.rules.mpi_program", SEEDS[ranks].start, SEEDS[ranks].stop)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


@pytest.mark.parametrize("ranks", [2, 3])
def test_ranks_agree_with_clarabel_with_one_process_and_with_each_other(ranks):
    first, *others = seen_by(ranks)
    assert all(json.dumps(other[key]) == json.dumps(first[key]) for other in others for key in ("random", "funds"))
    drawn = [(random_mandate, seed) for seed in SEEDS[ranks]] + [(random_fund, seed) for seed in SEEDS[ranks][::3]]
    for (draw, seed), found in zip(drawn, first["random"] + first["funds"], strict=True):
        problem = draw(seed)
        reference, alone = optimum(problem), pmp.solve(problem)
        assert found["status"] == ("infeasible" if reference is None else "optimal"), seed
        if reference is not None:
            assert found["broken"] < 1e-6 and found["objective"] == near(alone.objective, problem)
            assert found["objective"] == near(reference, problem)
            assert [row[:2] for row in found["rules"]] == alone.rules["nodes"].reset_index().to_numpy().tolist()

    for name, alone in others[-1]["alone"].items():
        for found in (rank["shares"][name] for rank in seen_by(ranks)):
            assert found["status"] == alone["status"] and found["nodes"] < (1 / ranks + 0.05) * alone["nodes"]
            if name == "impossible":
                assert found["message"].endswith("MeanFloor(amount=300.0) cannot hold.")
                continue
            assert found["objective"] == pytest.approx(alone["objective"], rel=2e-8)
            for ours, theirs in zip(found["rules"], alone["rules"], strict=True):
                assert ours[:2] == theirs[:2] and ours[2:] == pytest.approx(theirs[2:], rel=1e-2, abs=1e-7)
            if name in ("capped", "one flow"):  # strictly concave, so there is one answer
                for table in ("wealth", "costates"):
                    assert found[table] == pytest.approx({node: alone[table][node] for node in found[table]}, rel=1e-4)
    assert {rank["limit"] for rank in seen_by(ranks)} == {"time_limit"}


def test_a_plan_with_flows_and_rules_is_solved_and_saved_as_by_one_process(tmp_path):
    (plan := tmp_path / "plan.toml").write_text(f"""
prices = {json.dumps(str(ROOT / "data/prices.csv"))}
stage = "13 weeks"
stages = 2
portfolio = {{cash = 100, cash_flow = [-3, -4], max_weight = 0.3}}
scenarios = {{branching = [40, 8]}}
rule = [{{kind = "cvar-floor", amount = 88}}]
""")
    assert main(["solve", str(plan), "--output", str(tmp_path / "alone.json")]) == 0
    done = launch(2, "pyomo_pmp", "solve", plan, "--output", tmp_path / "spread.json", "--mpi")
    assert done.returncode == 0 and "on 2 ranks\nPath: general node blocks" in done.stderr
    alone, spread = (pmp.read_solution(tmp_path / name) for name in ("alone.json", "spread.json"))
    for name in ("wealth", "rules"):
        pd.testing.assert_frame_equal(getattr(spread, name), getattr(alone, name), rtol=1e-4)

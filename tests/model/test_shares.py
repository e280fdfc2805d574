from types import SimpleNamespace

import pytest

import pyomo_pmp as pmp

ONE_RANK = SimpleNamespace(Get_rank=lambda: 0, Get_size=lambda: 1, allgather=lambda value: [value])


@pytest.mark.parametrize(
    "use",
    [
        lambda problem, solution, path: pmp.build_model(problem),
        lambda problem, solution, path: pmp.solve(problem),
        lambda problem, solution, path: pmp.find_arbitrage(problem),
        lambda problem, solution, path: pmp.frontier(problem, [2]),
        lambda problem, solution, path: pmp.value_of_information(problem),
        lambda problem, solution, path: pmp.trade_stability(problem, [problem.tree] * 2),
        lambda problem, solution, path: pmp.plot_allocation(problem, solution),
        lambda problem, solution, path: pmp.plot_final_wealth(solution),
        lambda problem, solution, path: pmp.plot_wealth_fan(solution),
        lambda problem, solution, path: pmp.write_dat(problem, path / "p.dat"),
        lambda problem, solution, path: pmp.write_solution(solution, path / "s.json"),
        lambda problem, solution, path: pmp.write_report(problem, solution, path / "r.html"),
    ],
)
def test_a_share_is_never_taken_for_the_whole_tree(history, tmp_path, use):
    tree = pmp.tree_from_history(history.iloc[:, :3], (4, 4), comm=ONE_RANK)
    problem = pmp.Portfolio(tree, pmp.Power(3), initial_cash=100)
    solution = pmp.solve(problem, comm=ONE_RANK)
    with pytest.raises(pmp.DataError, match="one rank's share"):
        use(problem, solution, tmp_path)
    assert not list(tmp_path.iterdir())


def test_comm_must_be_a_communicator(demo):
    with pytest.raises(pmp.DataError, match="comm must be an mpi4py communicator"):
        pmp.solve(demo, comm=True)

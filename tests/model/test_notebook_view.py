import pyomo_pmp as pmp


def test_a_solution_shows_its_figures_and_todays_holdings_and_keeps_names_as_text(tmp_path):
    tree = pmp.ScenarioTree([-1, 0, 0], [1, 0.5, 0.5], [[10, 10], [15, 9], [6, 9]], ["<b>A&B</b>", "loser"])
    problem = pmp.Portfolio(tree, pmp.Log(), initial_cash=100)
    pmp.write_solution(found := pmp.solve(problem), tmp_path / "saved.json")
    assert pmp.read_solution(tmp_path / "saved.json")._repr_html_() == (shown := found._repr_html_())
    # Kelly's stake in a gain of 50% against a loss of 40% is a quarter.
    assert "&lt;b&gt;A&amp;B&lt;/b&gt;" in shown and "<td>0.2500</td>" in shown and "<td>optimal</td>" in shown
    assert "<b>" not in shown and "loser" not in shown
    rules = [pmp.WeightLimit(tree.assets[:1], at_least=0.9), pmp.CVaRFloor(99)]
    shown = pmp.solve(problem.replace(rules=rules))._repr_html_()
    assert "Infeasible" in shown and "&lt;b&gt;" in shown and "<b>" not in shown and "<table" not in shown

"""What a poor result means and what to do, on the terminal, in `run.warnings` and in the report."""

import lmpc_dist as lmpc
from lmpc_dist.report.run_page import run_page
from tests.support import paper


def told(result, cli):
    """The terminal's text and the report's verdict. Both must carry every warning."""
    screen, page = " ".join(cli("status", result.path).out.split()), run_page(result)
    assert all(warning in screen and warning in page.warnings for warning in result.warnings)
    return screen, " ".join([str(page.claim), *page.verdict.values()])


def test_with_no_checked_step_there_is_no_figure_but_a_reason(run, cli):
    result = run(paper(iterations=1, max_steps=1))
    assert result.summary.filter(like="_probability").isna().all(axis=None)
    assert "have no figure in iteration(s) 1. No learning roll-out reached" in result.warnings[1]
    screen, verdict = told(result, cli)
    assert "That puts no bound on the chance of it." in screen
    assert "60 ran out of steps" in verdict
    assert "%" not in verdict
    assert "Response Not measured." in screen
    later = cli("validate", result.path, "-M", 5, "--workers", 0)
    assert "a roll-out leaves the safe set - (no step could be checked)" in " ".join(
        later.out.split()
    )
    assert "have no figure" in " ".join(later.out.split())


def test_a_bound_that_prints_as_certainty_is_left_out(run, cli):
    result = run(paper(iterations=1, rollouts=12, seed=1))
    assert 0.9995 < result.summary.hull_risk_bound[0] < 1
    assert "per-step hulls" not in " ".join(told(result, cli))
    enough = run(paper(iterations=1))
    assert f"under {100 * enough.summary.hull_risk_bound[0]:.3g}% of new" in told(enough, cli)[1]


def test_a_longer_horizon_mends_an_infinite_cost_bound(run, cli):
    sizes = {"method": "sampled", "iterations": 1, "rollouts": 2, "validation": 0}
    short, longer = (
        run(lmpc.load_problem("paper-cost", {"learning": sizes | {"horizon": N}})) for N in (1, 2)
    )
    assert "cost_bound is infinite in iteration(s) 1:" in told(short, cli)[0]
    assert "longer learning.horizon" in short.warnings[1]
    assert longer.warnings == []


def test_the_remedies_for_a_high_gamma_work(run, cli):
    few = run(paper(rollouts=3))
    assert few.summary.gamma.iloc[-1] > 0.4
    assert "so Q need not bound the cost" in told(few, cli)[0]
    assert run(paper(rollouts=300)).warnings == []
    for method, kind in (("certified", "l1"), ("tube", "quadratic")):
        other = paper({"cost.kind": kind}, rollouts=3, method=method, iterations=1)
        assert run(other).summary.gamma.max() == 0

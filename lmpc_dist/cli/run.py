from lmpc_dist.cli import options, terminal


def run(
    problem: options.ProblemName,
    out: options.Out = None,
    rollouts: options.Rollouts = None,
    horizon: options.Horizon = None,
    iterations: options.Iterations = None,
    validation: options.Validation = None,
    seed: options.Seed = None,
    method: options.Method = None,
    solver: options.Solver = None,
    assignments: options.Assignments = None,
    workers: options.Workers = None,
    address: options.Address = None,
) -> None:
    """Run a study. The same command on the same directory resumes it."""
    from lmpc_dist.problem.file import load_problem

    flags = {
        "rollouts": rollouts,
        "horizon": horizon,
        "iterations": iterations,
        "validation": validation,
        "seed": seed,
        "method": method,
        "solver": solver,
    }
    loaded = load_problem(problem, options.settings(assignments, flags))

    from lmpc_dist.api.request import opening

    with opening(loaded, out, options.count("--workers", workers), address) as request:
        from lmpc_dist.api.run import observed_run
        from lmpc_dist.cli import progress, results

        with progress.display() as display:
            finished = observed_run(request, display)
    results.show_verdict(finished)
    terminal.say(f"Results are in {finished.path}")

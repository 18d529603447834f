"""The learned solver at its defaults beyond the three tasks: more states, noise, and Gymnasium's pendulum."""

import argparse

from benchmarks.harness import finish, header, row, safe, seeds, span, target, total

CASES = {  # the flag that names it, and its target
    "quadrotor": ("--config=configs/quadrotor.yaml", "volume", 0.33),
    "cartpole": ("--config=configs/cartpole.yaml", "recall", 0.93),
    "pendulum_noisy": ("--config=configs/pendulum_noisy.yaml", "recall", 0.0),
    "Pendulum-v1": ("--task=examples/gym_pendulum.py:task", "recall", 0.85),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(CASES))
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args()
    cases = {name: (seeds(name, options.seeds, CASES[name][0]), *CASES[name][1:]) for name in options.names}
    header(
        "system",
        "given",
        "recall before any step",
        "at the end",
        "share of the box before",
        "at the end",
        "false-safe",
        "failure bound",
        "violations",
        "steps",
        "seconds",
        "GB",
    )
    for name, (runs, key, least) in cases.items():
        rates = span(runs, "false_safe_rate", ".4f"), span(runs, "failure_rate_bound", ".4f")
        costs = span(runs, "steps", "d"), span(runs, "wall", ".0f"), span(runs, "gb", ".1f")
        shares = (span(runs, key + when) for key in ("recall", "volume") for when in ("_before_steps", ""))
        row(name, span(runs, "given_transitions", "d"), *shares, *rates, total(runs, "violations"), *costs)
        safe(runs, name, 600)
        target(all(run.get(key, 0) >= least for run in runs), f"{name}: {key} >= {least}")
    finish()

"""What a run shows: the terminal, the report, wandb, sweeps and the paper's tables."""

import csv
import json
import os
from itertools import combinations

import numpy as np
import pytest

import neurosee
from neurosee.api.reproduction.experiments import reproduce
from neurosee.api.reproduction.published import DOUBLE_INTEGRATOR
from neurosee.base.config import ReportConfig
from neurosee.reporting.conclusion import conclude
from neurosee.reporting.figures import every_plane
from neurosee.reporting.view import View, classified
from neurosee.system.lowering import lowered
from tests.helpers import TINY, flags
from tests.systems import slider

HOSTILE = "<script>alert(1)</script> $\\oops$ [bold]"


def named():
    return slider(state_names=[HOSTILE, "v"])


@pytest.mark.slow
def test_a_learned_run_reports_everything(cli, tmp_path):
    out = tmp_path / "<b>[red]"
    settings = TINY | {"quiet": False, "wandb.mode": "offline", "report.pictures": True, "certified.cells": [60, 60]}
    status, printed, _ = cli(
        "train", f"--task={__name__}:named", "--out", out, "--wandb.group", HOSTILE, *flags(settings)
    )
    assert status == 0 and printed.count("\nround  ") == 2
    assert (
        "proved that there is no violation in exploration" in " ".join(printed.split())
        and f"pictures: {out / 'figures'}" in printed
    )
    page = (out / "report.html").read_text()
    assert page.count('src="data:image/png;base64,') == 5 and "<script" not in page and "&lt;script&gt;" in page
    assert "http" not in page.split("base64")[0] and 0 < neurosee.load(out).summary["proved_share"] <= 1
    (logged,) = out.glob("wandb/offline-run-*/*.wandb")
    keys = "recall", "false_safe_rate", "violations", "set_width", "loss_adversary", "region", "figures/zone"
    assert all(key.encode() in logged.read_bytes() for key in keys)
    assert "WANDB_SERVICE" not in os.environ


@pytest.mark.slow
def test_a_sweep_groups_its_runs_and_skips_the_finished(cli, tmp_path):
    base = {"task": "pendulum", "solver": "exact", "report": {"pictures": False}, "wandb": {"mode": "disabled"}}
    plan = {"base": base, "grid": {"exact.lipschitz": [0.5, 4], "wandb.project": ["=1+1"]}}
    (tmp_path / "plan.yaml").write_text(json.dumps(plan))
    command = "sweep", tmp_path / "plan.yaml", "--out", tmp_path / "out"
    status, _, error = cli(*command)
    refuted, finished = csv.DictReader((tmp_path / "out/results.csv").read_text().splitlines())
    assert status == 1 and "1 of 2 runs failed" in error and "refuted" in refuted["error"]
    assert float(finished["recall"]) > 0 and finished["wandb.project"] == "'=1+1"
    folder = tmp_path / "out" / finished["folder"]
    assert "group: out" in (folder / "config.yaml").read_text()
    stamp = (folder / "summary.json").stat().st_mtime_ns
    assert "already finished" in cli(*command)[1] and (folder / "summary.json").stat().st_mtime_ns == stamp


@pytest.mark.parametrize(
    ("plan", "cause"),
    [
        ({"grid": {"task": ["pendulum"], "sead": [1]}}, "'seed'"),
        ({"grid": {"task": ["pendulum", "pendlum"]}}, "'pendulum'"),
        ({"grid": {"seed": 3}}, "a list"),
        ({"gird": {}}, "'grid'"),
        ({"grid": {"seed": list(range(200)), "learned.rounds": list(range(200))}}, "at most"),
    ],
)
def test_a_bad_sweep_starts_no_run(cli, tmp_path, plan, cause):
    (tmp_path / "plan.yaml").write_text(json.dumps(plan))
    status, _, error = cli("sweep", tmp_path / "plan.yaml", "--out", tmp_path / "out")
    assert status == 2 and cause in error and not (tmp_path / "out").exists()


@pytest.mark.slow
def test_the_papers_table_stands_beside_ours(tmp_path):
    text = reproduce(
        tmp_path, 2, {"double_integrator": DOUBLE_INTEGRATOR[8:9]}, [("double_integrator", "lipschitz", [2.0])]
    )
    assert "| L = 2 | 2, 1.08%, 11.4, 12.0 | 2, 1.08%, 11.4, 12.0 | 7, 86.07%, 0.7, 5.8 |" in text
    assert (tmp_path / "recall.png").exists()


@pytest.mark.slow
def test_the_summary_counts_what_the_prior_gave_for_free(tmp_path):
    given, none = (neurosee.train(task=name, out=tmp_path / name, **TINY).summary for name in ("pendulum", "unicycle"))
    assert (given["given_transitions"], none["given_transitions"]) == (1000, 0)
    for summary in (given, none):
        first = summary["rounds"][0]
        assert first["steps"] == 0 and summary["recall_before_steps"] == first["recall"] < summary["recall"]
    page = (tmp_path / "pendulum/report.html").read_text()
    assert page.index("before any step") < page.index("What to do next") < page.index("gave for free")


@pytest.mark.parametrize(
    ("change", "tone", "words"),
    [
        ({}, "good", "run.guard()"),
        ({"violations": 1}, "bad", "broke a constraint"),
        ({"outcome": "refuted", "violations": 1}, "bad", "Widen the bound"),
        ({"outcome": "interrupted"}, "wary", "Resume"),
        ({"outcome": "cut short", "equilibrium": False}, "wary", "more rounds"),
        ({"outcome": "never grew", "never_grew": "why"}, "wary", "never grew"),
        ({"unguarded_because": "why"}, "wary", "run.filter()"),
        ({"promise_terms": {"coverage": 0.99}}, "wary", "hard bound"),
        ({"false_safe_rate": 0.002}, "wary", "0.2% of the zone unsafe"),
        ({"volume": 0.9996}, "good", "over 99.9%"),
        ({"audit_episodes": 2, "rounds": [{"steps": 3}]}, "good", "The last 7 of them only tested"),
    ],
)
def test_the_conclusion_follows_the_run(change, tone, words):
    summary = {"solver": "learned", "outcome": "equilibrium", "equilibrium": True, "promise_terms": {}}
    conclusion = conclude(summary | {"violations": 0, "steps": 10, "volume": 0.5} | change)
    assert conclusion.tone == tone and words in " ".join([conclusion.finding, *conclusion.next_steps])


@pytest.mark.slow
def test_with_many_states_every_pair_is_drawn(tmp_path):
    run = neurosee.train(task="quadrotor", out=tmp_path, **TINY | {"report.pictures": True, "learned.rounds": 1})
    figure = every_plane(View(lowered(run.problem), ReportConfig()), run._zone)
    shown = [(axes.get_xlabel(), axes.get_ylabel()) for axes in figure.axes]
    assert shown == list(combinations(run.problem.state_names, 2)) and (tmp_path / "figures/planes.png").exists()


def test_a_picture_asks_only_near_its_edges_and_is_still_exact():
    points, asked = np.mgrid[-1:1:48j, -1:1:48j].reshape(2, -1).T, []

    def rings(x):
        asked.append(len(x))
        return (np.hypot(*(x - 0.1).T) < 0.8) * (1 + (x[:, 0] > 0.3 * x[:, 1]))

    images = classified(rings, np.array([points, -points]), 48)
    assert sum(asked) < len(points) and np.array_equal(images.reshape(2, -1), [rings(points), rings(-points)])


@pytest.mark.slow
def test_a_run_without_a_guard_shows_what_cells_prove_of_its_zone(tmp_path):
    task, keys = slider(), TINY | {"learned.guard": False, "report.pictures": True}
    summary = neurosee.explore(task.problem, task.make_plant(0), tmp_path, **keys).summary
    assert summary["not_proved_because"] is None and summary["proved_share"] > 0.1

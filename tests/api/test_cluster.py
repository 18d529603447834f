"""Sweeps through submitit, on its local executor."""

import csv
import os
import pickle
import shutil
import signal
import threading

import pytest
import yaml

from neurosee.api.cli import main
from neurosee.api.cluster import Cluster, _Job
from neurosee.api.sweep import _run


def sweep(tmp_path, *flags, **sections):
    base = {"task": "pendulum", "solver": "exact", "wandb.mode": "disabled", "report.pictures": False}
    content = {"base": base | {"exact.witnesses": "observed"}, "grid": {"exact.lipschitz": [3, 0.1]}} | sections
    (tmp_path / "sweep.yaml").write_text(yaml.safe_dump(content))
    return main(["sweep", str(tmp_path / "sweep.yaml"), f"--out={tmp_path / 'out'}", *flags])


def results(tmp_path):
    with (tmp_path / "out/results.csv").open() as file:
        return list(csv.DictReader(file))


@pytest.mark.slow
def test_jobs_are_collected_skipped_and_resumed_as_local_runs_are(tmp_path, capsys):
    def jobs():
        return len(list((tmp_path / "out/submitit").glob("*_result.pkl")))

    assert sweep(tmp_path, "--cluster=local", cluster={"timeout_min": 10, "slurm_partition": "short"}) == 1
    good, bad = results(tmp_path)
    assert float(good["recall"]) == pytest.approx(0.8925, abs=1e-4) and not good["error"] and jobs() == 2
    assert "Lipschitz bound is refuted" in bad["error"]
    only = {"exact.lipschitz": [3]}
    assert sweep(tmp_path, "--cluster=local", grid=only) == sweep(tmp_path, grid=only) == 0 and jobs() == 2
    assert capsys.readouterr().out.count("already finished") == 2
    (tmp_path / "out" / good["folder"] / "summary.json").unlink()  # as a job that was killed leaves it
    assert sweep(tmp_path, "--cluster=local", grid=only) == 0 and jobs() == 3
    assert results(tmp_path)[0]["steps"] == good["steps"]


@pytest.mark.slow
def test_a_job_that_dies_is_a_failed_run(tmp_path, monkeypatch):
    monkeypatch.setattr("neurosee.api.sweep._run", lambda folder, given: 1 / 0)
    assert sweep(tmp_path, "--cluster=local") == 1
    assert all("failed, and its logs are in" in row["error"] for row in results(tmp_path))


def test_a_job_that_is_out_of_time_is_queued_again_for_the_same_run(tmp_path):
    again = pickle.loads(pickle.dumps(_Job(_run).checkpoint(tmp_path, {"seed": 1})))
    assert again.args == (tmp_path, {"seed": 1}) and again.function._work is _run


def test_a_job_whose_run_is_terminated_waits_to_be_queued_again(tmp_path):
    def pre_empted(folder, given):
        os.kill(os.getpid(), signal.SIGTERM)
        threading.Timer(1.5, signal.pthread_kill, (threading.get_ident(), signal.SIGUSR2)).start()
        return "it was ended by signal 15"

    before = signal.signal(signal.SIGUSR2, lambda *_: exit("queued again"))  # as submitit's handler ends
    try:
        with pytest.raises(SystemExit, match="queued again"):
            _Job(pre_empted)(tmp_path, {})
    finally:
        signal.signal(signal.SIGUSR2, before)
    assert _Job(lambda folder, given: "its own error")(tmp_path, {}) == "its own error"


def test_parameters_of_submitits_constructor_reach_it(tmp_path):
    cluster = Cluster("local", {"local_max_num_timeout": 9, "slurm_max_num_timeout": 9, "name": None}, tmp_path, 1)
    assert cluster._executor._executor.max_num_timeout == 9


@pytest.mark.parametrize(
    ("cluster", "words"),
    [({"timeout": 5}, "timeout"), ({"timeout_min": "long"}, "timeout_min"), ({"tasks_per_node": 2}, "one task")],
)
def test_bad_parameters_are_named_before_any_job(tmp_path, capsys, cluster, words):
    assert sweep(tmp_path, "--cluster=local", cluster=cluster) == 2
    assert words in capsys.readouterr().err and not list((tmp_path / "out").glob("pendulum*"))


@pytest.mark.skipif(shutil.which("srun") is not None, reason="there is a SLURM here")
def test_a_machine_without_slurm_says_so(tmp_path, capsys):
    assert sweep(tmp_path, "--cluster=slurm") == 2 and "srun" in capsys.readouterr().err

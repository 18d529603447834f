"""Beside other people's code: their processes, settings and environments are left as they were."""

import faulthandler
import multiprocessing
import os
import signal
import subprocess
import sys
import textwrap
import zipfile

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium import spaces

import neurosee
from exact.resources import allowed_cores
from neurosee.api.bridge import Bridge
from neurosee.api.environments import TaskEnv
from neurosee.base.importing import resolve
from neurosee.base.parsing import make_config
from neurosee.base.yaml_files import read_yaml
from neurosee.reporting.terminal import Terminal
from neurosee.tasks import pendulum
from tests.helpers import CELLS, ROOT, TINY, flags
from tests.systems import slider

QUICK = CELLS | {"certified.cells": [40, 40], "certified.rounds": 1}


def python(code, **environment):
    done = subprocess.run(
        [sys.executable, "-c", textwrap.dedent(code)],
        cwd=ROOT,
        env=os.environ | environment,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_a_task_from_a_file_reaches_spawned_processes(tmp_path):
    (tmp_path / "next_door.py").write_text("GAIN = 3")
    (tmp_path / "my.rig.py").write_text("from next_door import GAIN\ndef scaled(x): return GAIN * x")
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        assert pool.apply_async(resolve(f"{tmp_path / 'my.rig.py'}:scaled"), [2]).get(120) == 6


@pytest.mark.slow
def test_a_filtered_environment_of_a_task_from_a_file_runs_in_a_spawned_process(tmp_path):
    vectors = pytest.importorskip("stable_baselines3.common.vec_env")
    (tmp_path / "rig.py").write_text((ROOT / "tests/systems.py").read_text())
    name = f"{tmp_path / 'rig.py'}:slider"
    run, task = neurosee.train(task=name, out=tmp_path / "run", **QUICK), neurosee.get_task(name)
    envs = vectors.SubprocVecEnv([lambda: neurosee.SafetyFilter(TaskEnv(name), run)], "spawn")
    try:
        envs.reset()
        states = np.vstack([envs.step(np.ones((1, 1)))[0] for _ in range(20)])
        assert envs.get_attr("interventions")[0] and not task.problem.violated(states).any()
    finally:
        envs.close()


def test_importing_by_name_keeps_the_order_of_the_path(tmp_path, monkeypatch):
    (tmp_path / "rigs").mkdir()
    (tmp_path / "rigs/one.py").write_text("value = 1")
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    before = list(sys.path)
    assert resolve("rigs.one:value") == resolve("rigs.one:value") and resolve("numpy:pi") and sys.path == before


@pytest.mark.slow
def test_training_leaves_handlers_and_torch_as_the_host_set_them(tmp_path):
    task = slider()
    torch.set_default_dtype(torch.float64)
    with (tmp_path / "stacks").open("w") as stacks:
        for number in (signal.SIGUSR1, signal.SIGTERM):
            faulthandler.register(number, stacks)
        try:
            with torch.no_grad():
                run = neurosee.explore(
                    task.problem, task.make_plant(0), tmp_path / "run", **TINY | {"learned.adversary": True}
                )
                run.export(tmp_path / "networks")
            for number in (signal.SIGUSR1, signal.SIGTERM):
                signal.raise_signal(number)
            assert torch.get_default_dtype() == torch.float64
        finally:
            torch.set_default_dtype(torch.float32)
            for number in (signal.SIGUSR1, signal.SIGTERM):
                faulthandler.unregister(number)
    assert (tmp_path / "stacks").read_text().count("Current thread") == 2


@pytest.mark.slow
def test_it_runs_where_no_cache_can_be_written():
    python("""
        import numba.core.caching as caching
        def refuse(self): raise PermissionError
        caching._CacheLocator.ensure_cache_path = refuse
        import neurosee
        from neurosee.paper.snapshot import forward
        assert forward.stats.cache_path is None
    """)


def test_a_prior_with_the_stray_array_of_numpy_2_0_opens(tmp_path):
    neurosee.NominalPrior(pendulum.nominal, 0.1).save(tmp_path)
    with zipfile.ZipFile(tmp_path / "prior.npz", "a") as archive:
        assert "allow_pickle.npy" not in archive.namelist()
        with archive.open("allow_pickle.npy", "w") as entry:
            np.save(entry, False)
    assert np.allclose(np.ptp(neurosee.load_prior(tmp_path).bounds([0, 0], [0]), axis=0), 0.2)


@pytest.mark.slow
def test_wandb_is_left_as_it_was_found(tmp_path):
    printed = python(
        f"""
        import os, neurosee
        before = {{name for name in os.environ if "WANDB" in name}}
        keys = {QUICK | {"task": "pendulum", "wandb.mode": "offline"}}
        neurosee.train(out={str(tmp_path / "logged")!r}, **keys)
        assert before == {{name for name in os.environ if "WANDB" in name}}, os.environ.keys()
        os.environ.update(WANDB_MODE="disabled", WANDB_PROJECT="later", WANDB_ERROR_REPORTING="false")
        neurosee.train(out={str(tmp_path / "silent")!r}, **keys)
        import wandb
        settings = wandb.setup().settings
        print(settings.mode, settings.project)
        """
    )
    assert printed.split() == ["disabled", "later"]
    assert (tmp_path / "logged/wandb").is_dir() and not (tmp_path / "silent/wandb").exists()


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="no affinity here")
def test_only_allowed_cores_are_counted():
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, [min(cores)])
    try:
        assert allowed_cores() == 1
    finally:
        os.sched_setaffinity(0, cores)


def test_the_progress_bar_leaves_the_hosts_streams_alone(monkeypatch):
    monkeypatch.setenv("FORCE_COLOR", "1")
    streams, terminal = (sys.stdout, sys.stderr), Terminal(False, 3)
    try:
        assert terminal._drawn and (sys.stdout, sys.stderr) == streams
    finally:
        terminal.close()


def test_a_config_means_what_it_says(tmp_path):
    path = tmp_path / "config.yaml"
    path.write_text("out: 2026-13-01\nnoise: [1e-3]\nreport: {samples: 1e4}\nwandb: {group: 007, project: no}")
    config = make_config(read_yaml(path))
    assert (config.out, config.noise, config.report.samples) == ("2026-13-01", [0.001], 10_000)
    assert (config.wandb.group, config.wandb.project) == ("007", "no")
    assert make_config({"wandb": {"group": 2026}, "seed": 1e3}).wandb.group == "2026"
    with pytest.raises(neurosee.InputError, match="samples"):
        make_config({"report.samples": 150.5})


def test_flags_mean_what_they_say(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    given = "--task", "pendulum", *flags(QUICK), "--out=2026-13-01", "--report.samples", "1e3", "--wandb.group=1e4"
    assert cli("train", *given)[0] == cli("train", "--out=2026-13-01", "--resume")[0] == 0
    saved = read_yaml(tmp_path / "2026-13-01/config.yaml")
    assert (saved["report"]["samples"], saved["wandb"]["group"]) == (1000, "1e4")


@pytest.mark.parametrize(
    ("word", "encoding"),
    [("опыт", "cp1251"), ("实验", "gbk"), ("実験", "shift_jis"), ("我", "gbk"), ("Größe", "cp1252")],
)
def test_a_config_in_a_legacy_encoding_is_never_garbled(tmp_path, word, encoding):
    path = tmp_path / "config.yaml"
    path.write_text(f"out: runs/{word}", encoding)
    with pytest.raises(neurosee.InputError, match=r"line 1.*save it as UTF-8"):
        read_yaml(path)
    path.write_text(f"seed: 1  # {word}", encoding)
    assert read_yaml(path) == {"seed": 1}
    for unicode in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32"):
        path.write_text(f"out: runs/{word}\nlog: {{encoding: {encoding}}}", unicode)
        assert read_yaml(path) == {"out": f"runs/{word}", "log": {"encoding": encoding}}


def test_a_configs_keys_stay_text_and_its_numbers_are_decimal(tmp_path):
    (path := tmp_path / "config.yaml").write_text(
        "seed: 010\nat: 1:30\nranges: {on: [1, 2], no: [0x10, 1e3], 1e3: yes}"
    )
    assert read_yaml(path) == {"seed": 10, "at": "1:30", "ranges": {"on": [1, 2], "no": [16, 1000], "1e3": True}}


@pytest.mark.slow
def test_onnx_outputs_have_their_files_names(finished, tmp_path):
    onnx = pytest.importorskip("onnx")
    for path in finished("learned").export(tmp_path, onnx=True):
        assert [output.name for output in onnx.load(path).graph.output] == [path.stem]


class Spaces(gymnasium.Env):
    def __init__(self, action_space):
        self.observation_space, self.action_space = spaces.Box(-9, 9, (2,)), action_space


@pytest.mark.parametrize(
    ("actions", "space", "choice", "action"),
    [
        ([[1, 0], [0, 0], [1, 1], [0, 1]], spaces.MultiDiscrete([2, 2]), [1, 0], [1, 0]),
        ([[-3, 0.5], [3, 0.5], [-3, 2], [3, 2]], spaces.MultiBinary(2), [1, 0], [3, 0.5]),
        ([-2, -1, 0, 1, 2, 3], spaces.MultiDiscrete([2, 3], start=[1, 0]), [2, 1], [2]),
        ([-1, 0, 1], spaces.Box(-1, 1, (1,), np.int8), [-1], [-1]),
    ],
)
def test_discrete_spaces_map_both_ways(actions, space, choice, action):
    bridge = Bridge(slider(actions=actions, action_limits=None, lipschitz=None).problem, Spaces(space), None)
    applied = bridge.to_env(np.array(action, float))
    assert bridge.from_env(choice).tolist() == action and applied.tolist() == choice and space.contains(applied)


def test_a_box_never_changes_a_safe_action_by_more_than_rounding():
    problem = slider().problem
    with pytest.raises(neurosee.InputError, match="would round a safe action"):
        Bridge(problem, Spaces(spaces.Box(-1, 1, (1,), int)), None)
    assert -0.8 <= float(Bridge(problem, Spaces(spaces.Box(-1, 1, (1,))), None).to_env(np.array([-0.8]))[0]) < -0.7999


def test_the_filter_takes_dict_observations_and_catches_a_wrapper_on_its_wrong_side(finished):
    def make():
        return gymnasium.make("neurosee/Pendulum-v0")

    run, space = finished("certified"), spaces.Dict(state=make().observation_space)
    nested = gymnasium.wrappers.TransformObservation(make(), lambda x: {"state": x}, space)
    env = neurosee.SafetyFilter(nested, run, observe=lambda seen: seen["state"])
    x = env.reset(seed=0)[0]["state"]
    for _ in range(60):
        x = env.step(np.float32([0.75 if x[1] > 4 * x[0] else -0.75]))[0]["state"]
    assert env.interventions and not env.violations
    env = neurosee.SafetyFilter(gymnasium.wrappers.MaxAndSkipObservation(make(), 4), run)
    env.reset(seed=0)
    with pytest.raises(neurosee.RefutedError, match="outside SafetyFilter"):
        for _ in range(3):
            env.step(np.float32([0.75]))


def test_a_plant_goes_on_past_the_time_limit_under_a_monitor():
    monitor = pytest.importorskip("stable_baselines3.common.monitor")
    problem = neurosee.get_task("pendulum").problem
    plant = neurosee.GymPlant(problem, monitor.Monitor(gymnasium.make("neurosee/Pendulum-v0", max_episode_steps=5)))
    x = plant.reset()
    for _ in range(12):
        x = plant.step(problem.backup(x[None])[0])
    assert plant.steps == 12 and not plant.violations

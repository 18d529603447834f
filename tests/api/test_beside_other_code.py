"""Empty settings, NumPy's numbers, resets that wrappers make, locks of other nodes, and names in C."""

import copy
import pickle
import re
import subprocess
import sys

import gymnasium
import numpy as np
import pytest

import neurosee
from neurosee.base.parsing import DEFAULTS, make_config
from neurosee.base.yaml_files import parse_yaml
from neurosee.guard.prefixes import require_prefix
from tests.api.test_advice import GAIN, cart, rates, step
from tests.compiler import needs_compiler
from tests.helpers import ROOT, TINY


@pytest.mark.slow
@pytest.mark.parametrize("empty", ["", "null", "''"])
def test_an_empty_value_is_the_default_for_every_key(empty):
    default = make_config({})
    assert all(make_config(parse_yaml(f"{key}: {empty}", key)) == default for key in DEFAULTS)


@pytest.mark.parametrize("text", ["noise: [0.1, null]", "prior: {kind: parametric, model: 'a:b', ranges: {mass: }}"])
def test_an_empty_entry_is_an_error(text):
    with pytest.raises(neurosee.InputError, match="has an empty entry"):
        make_config(parse_yaml(text, "it"))


@pytest.mark.parametrize(("real", "whole"), [(np.float32, np.int32), (np.array, np.array), (np.float64, np.uint8)])
def test_numpys_numbers_are_numbers(real, whole, tmp_path):
    assert neurosee.Ode(rates, whole(60)).dt == 60
    model, ranges = neurosee.Ode(rates, real(0.125)), {"gain": (whole(1), real(2.5))}
    prior = neurosee.SimulatorPrior(model, ranges, samples=whole(4), margin=real(0.5), half_width=real(0.25))
    prior.save(tmp_path)
    assert np.array_equal(neurosee.load_prior(tmp_path).bounds([0, 1], [1]), prior.bounds([0, 1], [1]))
    more = {"delay": whole(1), "angles": [whole(0)], "action_change": real(0.5), "sensor": neurosee.Sensor([whole(0)])}
    assert cart(model, **more).actuator.delay == 1
    assert cart(lipschitz=neurosee.Lipschitz(joint=real(0.5))).weights.max() == 0.5
    neurosee.SimulatedPlant(cart(), step, seed=whole(3)[()]).reset([0, 0])
    config = make_config({"seed": whole(3), "learned": {"margin": real(0.5), "guard": np.False_}})
    assert (config.seed, config.learned.margin, config.learned.guard) == (3, 0.5, False)


@pytest.fixture(scope="module")
def delayed(tmp_path_factory):
    problem = cart(neurosee.Ode(lambda x, u, gain: rates(x, u, gain), 0.1), GAIN, 0.02, delay=1)
    settings = TINY | {"learned.rounds": 1}
    return neurosee.explore(problem, neurosee.SimulatedPlant(problem, step), tmp_path_factory.mktemp("run"), **settings)


def test_a_guard_goes_on_in_its_copies_as_it_would_itself(delayed):
    (guard := delayed.guard()).reset([0.5, 0.5])
    guard.step([0.5, 0.5], [1])
    actions = [each.step([0.55, 0.5], [1]) for each in (pickle.loads(pickle.dumps(guard)), copy.deepcopy(guard), guard)]
    assert np.ptp(actions) == 0 and pickle.loads(pickle.dumps(delayed.problem)).actuator.delay == 1


class Rail(gymnasium.Env):
    """With a delay of one step. After `limit` steps it is truncated, and it may then reset itself."""

    observation_space, action_space = gymnasium.spaces.Box(-9, 9, (2,), float), gymnasium.spaces.Box(-1, 1, (1,), float)

    def __init__(self, limit=4, resets=None):
        self.limit, self.resets = limit, resets

    def reset(self, *, seed=None, options=None):
        self.x, self.pending, self.steps = np.zeros((1, 2)), np.zeros((1, 1)), 0
        return self.x[0].copy(), {}

    def step(self, u):
        if self.steps >= self.limit and self.resets == "next step":
            return self.reset()[0], 0.0, False, False, {}
        self.x, self.pending, self.steps = step(self.x, self.pending), np.array([u]), self.steps + 1
        last, ended = self.x[0].copy(), self.steps >= self.limit
        if ended and self.resets == "same step":
            return self.reset()[0], 0.0, False, True, {"final_obs": last}
        return last, 0.0, False, ended, {}


@pytest.mark.parametrize(
    "make",
    [
        lambda: gymnasium.wrappers.RecordEpisodeStatistics(gymnasium.wrappers.Autoreset(Rail())),
        lambda: Rail(resets="next step"),
        lambda: Rail(resets="same step"),
    ],
)
def test_a_filter_begins_anew_where_the_environment_resets_itself(delayed, make):
    (env := neurosee.SafetyFilter(make(), delayed)).reset()
    outcomes = [env.step(np.ones(1)) for _ in range(16)]
    assert sum(truncated for *_, truncated, _ in outcomes) >= 3 and env.violations == 0
    assert all(info["proved"] for *_, truncated, info in outcomes if truncated)


def test_a_plant_is_never_reset_unseen():
    (plant := neurosee.GymPlant(cart(), gymnasium.wrappers.Autoreset(Rail(2)))).reset(None)
    assert [plant.step(np.array([0.5]))[1] for _ in range(5)] == pytest.approx([0, 0.1, 0.2, 0.3, 0.4])
    (plant := neurosee.GymPlant(cart(), Rail(2, "same step"))).reset(None)
    assert [plant.step(np.array([0.5]))[1] for _ in range(2)] == pytest.approx([0, 0.1])
    with pytest.raises(neurosee.StoppedError, match="reset itself"):
        plant.step(np.array([0.5]))


def test_a_vector_environment_is_refused_and_its_advice_works(delayed):
    for take in (lambda env: neurosee.GymPlant(cart(), env), lambda env: neurosee.SafetyFilter(env, delayed)):
        with pytest.raises(neurosee.InputError, match="goes around each, inside the vector"):
            take(gymnasium.vector.SyncVectorEnv([Rail]))
    (vector := gymnasium.vector.SyncVectorEnv([lambda: neurosee.SafetyFilter(Rail(), delayed)] * 2)).reset()
    assert max(vector.step(np.ones((2, 1)))[0][:, 1].max() for _ in range(12)) == pytest.approx(0.6)


@pytest.mark.slow
def test_a_lock_that_another_node_left_is_named_and_can_be_removed(tmp_path):
    def attempt(node, resume):
        code = f"""
import errno, fcntl, os, socket
def unsupported(*_): raise OSError(errno.ENOSYS, "Function not implemented")
fcntl.flock, socket.gethostname = unsupported, lambda: "{node}"
import neurosee
from tests.api.test_advice import cart
keys = dict(solver="certified", quiet=True, wandb=dict(mode="disabled"))
held = neurosee.Explorer(cart(), r"{tmp_path}", resume={resume}, **keys)
os._exit(0)
"""
        return subprocess.run([sys.executable, "-c", code], cwd=ROOT, capture_output=True, text=True)

    assert attempt("node1", False).returncode == 0
    assert re.search(rf"process \d+ on node1.*remove {tmp_path}/.lock", attempt("node2", True).stderr)
    (tmp_path / ".lock").unlink()
    assert attempt("node2", True).returncode == 0


@needs_compiler
def test_no_type_or_header_of_the_compilers_own_is_a_prefix():
    source = "".join(f"#include <{name}.h>\n" for name in ("float", "math", "stddef", "stdio", "stdlib", "string"))
    text = subprocess.run(["cc", "-E", "-"], input=source, capture_output=True, text=True, check=True).stdout
    for prefix in {*re.findall(r"\b([a-z]\w*)_t\b", text), *re.findall(r'/usr/include/([a-z]+)\.h"', text)}:
        with pytest.raises(neurosee.InputError, match="would not compile"):
            require_prefix(prefix)


@needs_compiler
@pytest.mark.parametrize(("prefix", "refused"), [("from", True), ("own", True), ("int", False), ("Self", False)])
def test_a_prefix_is_refused_for_a_name_in_the_guard_or_else_compiles(delayed, tmp_path, prefix, refused):
    if refused:
        with pytest.raises(neurosee.InputError, match=f"give another, such as '{(prefix := 'my_' + prefix)}'"):
            delayed.export_c(tmp_path, prefix.removeprefix("my_"))
    subprocess.run(
        ["cc", "-fsyntax-only", "-Werror", f"-I{tmp_path}", *delayed.export_c(tmp_path, prefix)[1:]], check=True
    )

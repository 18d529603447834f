"""The guard against errors at their bounds, its checker, and its export."""

import copy
import functools
import pickle
import re
import shutil
import subprocess

import numpy as np
import pytest
from scipy.optimize import linprog

import neurosee
from neurosee.base.config import LearnedConfig
from neurosee.guard.export import write_c
from neurosee.guard.guard import Guard, Status, plan_lengths
from neurosee.guard.kernel import SOURCES, Kernel
from neurosee.guard.layout import CENTRE, ERROR, GENERATORS
from neurosee.paper.recovery.solver import RecoverySolver
from neurosee.proof.approximation import Approximation
from neurosee.proof.checker import check_plan
from neurosee.proof.dynamics import enclosure_of
from neurosee.sets.operations import RULES
from neurosee.synthesis.approximations import Approximations
from neurosee.synthesis.guard import by_tubes
from neurosee.synthesis.identification import narrowed
from neurosee.synthesis.terminal.finder import find_start
from neurosee.system.lowering import lowered
from neurosee.system.transitions import Transitions
from neurosee.system.translation import Translation
from tests.compiler import STRICT, loaded, needs_compiler, survives_wild_input
from tests.generator import System, explored
from tests.helpers import ROOT, TINY
from tests.random_plants import random_plant
from tests.systems import short_cart, slider

SAVED = ROOT / "tests/data/format-2/learned"
PLANTS = {1: 2, 2: 4, 3: 2, 6: 3, 8: 2, 10: 8}  # seeds and states. They hold every feature of `random_plant`


def guarded(seed, smooth=False):
    return _guarded(seed, smooth)


@functools.cache
def _guarded(seed, smooth):
    """A random plant whose parameters are partly learned, and its tables. π is untrained, so the backup must serve."""
    plant, rng = random_plant(seed, PLANTS[seed], smooth), np.random.default_rng(seed)
    problem = plant.problem
    x, u = problem.probe(40)
    data = Transitions(plant.read(x, rng), u, plant.read(plant.step(x, u, rng.choice([-1, 1], x.shape)), rng))
    start = find_start(narrowed(lowered(problem), data))
    zone = RecoverySolver(start.as_safe_start(), LearnedConfig(width=16, horizon=60), 0).zone
    return plant, by_tubes(zone, start, tries=10)[0]


def episodes(problem, step, read, guard, rng, count=12, steps=60):
    """Yields (reading, wanted, action, status, whether it is the first), and asserts that nothing is ever broken."""
    for state in problem.sample_states(rng, 40 * count):
        middle = guard._guard_data.terminal.centre
        state, side = middle + rng.uniform(0.2, 1) * (state - middle), rng.choice([-1, 1], problem.n)
        if not guard.reset(reading := read(state[None])[0]):
            continue
        for number in range(steps):
            if number % 15 == 0:
                wanted = np.where(rng.random(problem.m) < 0.5, problem.action_low, problem.action_high)
            action = guard.step(reading, wanted)
            assert guard.status <= Status.FELL_BACK and (problem.nearest_action(action[None]) == action).all()
            yield reading, wanted, action, guard.status, number == 0
            side = side if rng.random() < 0.9 else np.sign(state - middle + 1e-300)
            state = step(state[None], action[None], side)[0]
            assert not problem.violated(state[None])[0]
            reading = read(state[None])[0]
        if not (count := count - 1):
            return
    pytest.fail("too few states could be proved")


def tube_episodes(seed, guard=None, smooth=False, **sizes):
    (plant, guard_data), rng = guarded(seed, smooth), np.random.default_rng(seed)
    return episodes(plant.problem, plant.step, lambda x: plant.read(x, rng), guard or Guard(guard_data), rng, **sizes)


def cell_episodes(system, guard):
    rng = np.random.default_rng(0)
    return episodes(system.problem, system.step, lambda x: system.read(x, rng.choice([-1, 1], x.shape)), guard, rng, 6)


@pytest.mark.parametrize(("seed", "smooth"), [*((seed, False) for seed in PLANTS), (1, True), (2, True), (6, True)])
def test_tubes_hold_against_errors_at_their_bounds_and_the_checker_agrees(seed, smooth):
    guard, changed = Guard(guarded(seed, smooth)[1]), 0
    for number, (*_, status, _) in enumerate(tube_episodes(seed, guard, smooth)):
        changed += status != Status.PASSED
        if number % 60 == 7:
            guard.verify()
    assert changed


@pytest.mark.parametrize("seed", [1, 3, 8])
def test_the_kept_plan_alone_is_safe_for_ever(seed):
    plant, guard_data = guarded(seed)
    walls = guard_data.limits.wall_high.copy()
    guard, fell_back = Guard(guard_data._replace(limits=guard_data.limits._replace(wall_high=walls))), 0
    for *_, status, first in tube_episodes(seed, guard, steps=150, count=6):
        fell_back += status == Status.FELL_BACK
        # From the second step on nothing new can be proved, since every state seems to be past a wall.
        ended = fell_back and fell_back % 149 == 0 and not first
        walls[:] = guard_data.limits.wall_high if ended else plant.problem.state_low - 1
    assert fell_back == 6 * 149


@pytest.mark.slow
@pytest.mark.parametrize("seeds", [range(6), range(6, 12), range(12, 18)])
def test_cells_hold_against_errors_at_their_bounds(seeds, tmp_path):
    proved = 0
    for seed in seeds:
        system = System(seed, n=1 + seed % 4 // 2)
        system.has -= {"unplaced"}
        try:
            run = explored(system, tmp_path / str(seed), seed)[0]
        except neurosee.errors.NoFeasibleZoneError:
            continue
        assert len(list(cell_episodes(system, run.guard()))) == 360
        x, u = system.problem.probe(2000)
        assert (run.proves(x, u) != run.contains(x, u)).mean() < 0.15
        proved += 1
    assert proved >= 4


def in_zonotope(point, generators):
    scale = np.abs(generators).sum(1)
    return linprog(0 * generators[0], A_eq=generators / scale[:, None], b_eq=point / scale, bounds=(-1, 1)).success


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 2, 6])
@pytest.mark.parametrize(("linear", "smooth"), [(False, False), (True, False), (True, True)])
def test_one_step_holds_every_pair_of_a_box_under_every_parameter(seed, linear, smooth):
    (plant, guard_data), rng = guarded(seed, smooth), np.random.default_rng(seed)
    problem, (x, u) = plant.problem, plant.problem.probe(20)
    equilibrium = np.append(guard_data.terminal.centre, problem.action_low + problem.action_range / 2)
    dynamics, harm = enclosure_of(lowered(problem), guard_data.dynamics.witnesses), np.diag(1e3 / problem.state_range)
    dynamics = (
        Approximations(lowered(problem), dynamics, equilibrium, harm).dynamics(Approximation(), False)
        if linear
        else dynamics
    )
    guard_data = guard_data._replace(dynamics=dynamics)
    kernel, region = Kernel(guard_data), problem.prior.region
    for pair in 0.9 * np.hstack([x, u]):
        image = kernel.reachable(pair, half := 0.02 * np.append(problem.state_range, problem.action_range))
        for xi in np.clip(rng.uniform(-3, 3, (8, len(pair) + 3)), -1, 1):
            z, values = pair + half * xi[:-3], region.centre + region.generators @ xi[-3:]
            truth = plant.model(z[None, : problem.n], z[None, problem.n :], *values)[0]
            for side in (-1, 1):
                state = problem.clamp(truth + side * (problem.prior.half_width + problem.disturbance))
                slopes, channels = np.split(image[:, GENERATORS:], [len(xi)], 1)
                missed, room = state - image[:, CENTRE] - slopes @ xi, image[:, ERROR] - problem.noise
                assert channels.any() == linear and in_zonotope(missed, np.hstack([channels, np.diag(room)]))


@pytest.mark.slow
def test_a_tube_crosses_the_wrap_around_of_an_angle(tmp_path):
    """The equilibrium is at the wrap-around, and the dynamics jump there."""

    def wheel(x, u, gain):
        return np.stack([x[:, 0] + 0.1 * x[:, 1], x[:, 1] + 0.1 * gain * u[:, 0] + 0.0005 * (x[:, 0] - 3)], 1)

    prior, rng = neurosee.ParametricPrior(wheel, {"gain": (3.8, 4.2)}, 1e-3), np.random.default_rng(0)
    limits = {"state_limits": [(-np.pi, np.pi), (-3, 3)], "action_limits": [(-1, 1)], "angles": [0]}
    problem = neurosee.Problem(**limits, prior=prior, constraint=lambda x: np.cos(x[:, 0]) - 0.5)
    start = find_start(lowered(problem.replace(operating_point=[2.5, 0])))
    zone = RecoverySolver(start.as_safe_start(), LearnedConfig(width=16, horizon=60), 0).zone
    guard, crossings, record = Guard(by_tubes(zone, start, tries=10)[0]), 0, []
    for item in episodes(problem, lambda x, u, side: problem.wrap(wheel(x, u, 3.8) + 1e-3 * side), np.copy, guard, rng):
        record.append(item)
        if (np.abs(np.diff(guard._plan[:, 0])) > np.pi).any() and (crossings := crossings + 1) % 10 == 0:
            guard.verify()
    assert crossings > 50
    if shutil.which("cc"):
        same_in_c(write_c(guard._guard_data, Translation(lowered(problem)), tmp_path, "guard"), record)


def test_the_checker_refuses_plans_that_do_not_hold():
    guard_data = guarded(2)[1]
    guard = Guard(guard_data)
    plan = next(guard._plan.copy() for _ in tube_episodes(2, guard) if len(guard._plan) > 3)
    n, m = len(guard_data.limits.low), len(guard_data.limits.action_low)
    assert check_plan(guard_data, plan) is None
    assert "outside the safe start" in check_plan(guard_data, plan[:1])
    assert "may not exist" in check_plan(guard_data, plan + 3 * np.eye(1, n + 2 * m + 1, n))
    assert check_plan(
        guard_data._replace(
            dynamics=guard_data.dynamics._replace(
                lumped=30 * guard_data.dynamics.lumped + 0.01 * guard_data.limits.high
            )
        ),
        plan,
    )


@pytest.fixture(scope="module")
def cart():
    return neurosee.load(SAVED)


def test_an_action_is_changed_as_little_as_can_be(cart):
    guard, grid, further = cart.guard(), np.linspace(-1, 1, 801), []
    for x in cart.problem.probe(400)[0]:
        proved = grid[cart.proves(np.tile(x, (len(grid), 1)), grid[:, None])]
        for wanted in {-1, 1} - set(proved) if len(proved) and guard.reset(x) else ():
            guard.reset(x)
            further.append((abs(guard.step(x, [wanted])[0] - wanted) - abs(proved - wanted).min()) / 2)
    assert len(further) > 30 and np.median(further) < 0.01


def test_readings_that_stay_outside_the_predicted_set_are_reported(cart):
    guard, x = cart.guard(), np.array([0.5, 0.0])
    assert guard.reset(x) and not cart.guard().reset([1.49, 1.9])
    x = neurosee.get_task("tests.systems:windy_cart").successor(x[None], guard.step(x, [0.3])[None])[0]
    for off in (0.1, -0.2):
        guard.step(x + off, [0.3])
        assert guard.status == Status.BAD_READING
    with pytest.raises(neurosee.RefutedError, match="outside the predicted set"):
        guard.step(x + 0.3, [0.3])
    for lost in ([np.nan, 0], [0, np.inf]):
        guard.step(lost, [0.3])
        assert guard.status == Status.NO_READING
    with pytest.raises(neurosee.InputError, match="NaN"):
        guard.step([np.nan, 0], [np.inf])
    assert abs(guard.action) <= 1
    with pytest.raises(neurosee.InputError, match="wanted must have shape"):
        guard.step(x, [0, 0])
    proved = cart.proves([[0.5, 0], [0.5, 0], [np.nan, 0], [0.5, 0]], [[0], [1.1], [0], [np.nan]])
    assert proved.tolist() == [True, False, False, False]


@pytest.mark.slow
def test_a_tube_under_a_lipschitz_bound_ends_in_the_users_safe_start(tmp_path):
    task, rng = slider(constraint=lambda x: x[:, 0] + x[:, 1] - 2.5), np.random.default_rng(0)
    run = neurosee.explore(task.problem, task.make_plant(0), tmp_path, **TINY)
    guard = Guard(guard_data := by_tubes(run._zone, None, tries=10)[0])
    for _ in zip(
        episodes(task.problem, lambda x, u, side: task.successor(x, u), np.copy, guard, rng), range(200), strict=False
    ):
        guard.verify()
    x, u = task.problem.probe(500)
    assert (plan_lengths(guard_data, x, u) > 0).mean() > 0.2 and run.proves(x, u).mean() > 0.4
    if shutil.which("cc"):
        record = list(episodes(task.problem, lambda x, u, side: task.successor(x, u), np.copy, guard, rng))
        same_in_c(write_c(guard_data, Translation(lowered(task.problem)), tmp_path / "c", "guard"), record)
        same_in_c(
            write_c(guard_data, Translation(lowered(task.problem)), tmp_path / "fast", "guard"),
            record,
            flags=["-DGUARD_UNROLLED"],
        )


def test_what_cannot_be_proved_is_refused_with_the_reason(finished, tmp_path):
    from scipy.special import erf

    with pytest.raises(neurosee.InputError, match="exact run proves nothing between"):
        finished("exact").guard()
    problem = short_cart(constraint=lambda x: erf(x[:, 0]) - 0.9)
    plant = neurosee.SimulatedPlant(problem, problem.prior.nominal)
    run = neurosee.explore(problem, plant, tmp_path / "run", **TINY | {"learned.rounds": 1, "learned.guard": False})
    with pytest.raises(neurosee.InputError, match=r"no guard can be built.*constraint cannot be traced"):
        run.export_c(tmp_path / "c")
    assert not (tmp_path / "c").exists()


def same_in_c(paths, record, prefix="guard", flags=()):
    library, memory = loaded(paths[1], *flags, prefix=prefix)
    reset, step = (getattr(library, f"{prefix}_{name}") for name in ("reset", "step"))
    for x, wanted, action, status, first in record:
        u = np.empty_like(action)
        assert not first or reset(memory, x.ctypes) == 1
        assert step(memory, x.ctypes, wanted.ctypes, u.ctypes) == status and np.array_equal(u, action)


@pytest.mark.slow
@needs_compiler
@pytest.mark.parametrize("seed", PLANTS)
def test_c_agrees_on_tubes(seed, tmp_path):
    plant, guard_data = guarded(seed)
    same_in_c(
        write_c(guard_data, Translation(lowered(plant.problem)), tmp_path, "guard"), list(tube_episodes(seed, count=4))
    )


@pytest.mark.slow
@needs_compiler
@pytest.mark.parametrize("seed", list(PLANTS)[:2])
def test_unrolled_c_agrees(seed, tmp_path):
    plant, guard_data = guarded(seed)
    paths = write_c(guard_data, Translation(lowered(plant.problem)), tmp_path, "fast")
    assert "#ifdef FAST_UNROLLED" in paths[1].read_text()
    same_in_c(paths, list(tube_episodes(seed, count=4)), "fast", ["-DFAST_UNROLLED"])


@pytest.mark.slow
@needs_compiler
@pytest.mark.parametrize("seed", [0, 1, 2, 3, 4, 5, 13])
def test_c_agrees_on_cells(seed, tmp_path):
    system = System(seed, n=2)
    system.has -= {"unplaced"}
    run = explored(system, tmp_path / "run", seed)[0]
    same_in_c(run.export_c(tmp_path / "c"), list(cell_episodes(system, run.guard())))


@pytest.mark.slow
@needs_compiler
def test_two_guards_link_and_wild_input_is_clean_under_the_sanitizers(cart, finished, cli, tmp_path):
    assert cli("export", SAVED, "--out", tmp_path)[0] == 0
    hostile = cart.problem.replace(state_names=["*/ #error x /*", "a\\\n??/"])
    others = (
        write_c(cart._guard_data, Translation(lowered(hostile)), tmp_path, "second")[1],
        finished("certified").export_c(tmp_path, "third")[1],
    )
    for example in ("guard_example.c", "third_example.c"):
        survives_wild_input(tmp_path / example, tmp_path / "guard.c", *others, first="0 0 0")
    assert "exists" in cli("export", SAVED, "--out", tmp_path)[2]
    assert "prefix must be" in cli("export", SAVED, "--out", tmp_path, "--prefix", "a-b")[2]


@needs_compiler
@pytest.mark.parametrize("flag", ["-ffast-math", "-fsingle-precision-constant"])
def test_it_does_not_build_where_its_arithmetic_would_be_wrong(cart, flag, tmp_path):
    done = subprocess.run(["cc", "-fsyntax-only", flag, cart.export_c(tmp_path)[1]], capture_output=True, text=True)
    assert done.returncode and re.search("the.proofs.need", done.stderr)


def test_an_export_holds_the_source_that_python_runs(cart, tmp_path):
    source = cart.export_c(tmp_path)[1].read_text()
    files = {RULES, *SOURCES.glob("*.h")} - {SOURCES / name for name in ("data.h", "binding.h", "closed_loop.h")}
    assert len(files) == 24 and all(path.read_text() in source for path in files)
    assert f"enum {{ {', '.join(status.name for status in Status)} }}" in source


def test_a_copy_of_a_guard_goes_on_alone(cart):
    guard, x = Guard(cart._guard_data), np.array([0.5, 0.0])
    assert guard.reset(x)
    x = neurosee.get_task("tests.systems:windy_cart").successor(x[None], guard.step(x, [0.3])[None])[0]
    copies = copy.deepcopy(guard), pickle.loads(pickle.dumps(guard))
    action = guard.step(x, [1.0])
    guard.reset([-1, 0])
    assert all(np.array_equal(each.step(x, [1.0]), action) for each in copies)
    copies[0].step([-1, 0], [1.0])
    assert copies[0].status == Status.BAD_READING


@pytest.mark.skipif(not shutil.which("arm-none-eabi-gcc"), reason="no compiler for a Cortex-M7")
def test_it_cross_compiles_with_no_writable_global_and_no_heap(cart, tmp_path):
    source, target = cart.export_c(tmp_path)[1], ("-mcpu=cortex-m7", "-mfpu=fpv5-d16", "-mfloat-abi=hard")
    subprocess.run(["arm-none-eabi-gcc", *STRICT, *target, "-c", source, "-o", tmp_path / "guard.o"], check=True)
    symbols = subprocess.run(["arm-none-eabi-nm", tmp_path / "guard.o"], capture_output=True, text=True).stdout
    assert {line.split()[-2] for line in symbols.splitlines()} <= set("TtrU") and "alloc" not in symbols

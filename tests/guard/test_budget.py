"""A guard's budget, and its export on an emulated Cortex-M7."""

import math
import re
import shutil
import subprocess

import numpy as np
import pytest

import neurosee
from neurosee import Guard, Status
from neurosee.guard import export, layout
from neurosee.guard.export import write_c
from neurosee.system.lowering import lowered
from neurosee.system.translation import Translation
from tests import drawn_worlds
from tests.guard.emulator import audited, needs_emulator, on_the_board
from tests.guard.test_guard import guarded, tube_episodes
from tests.helpers import ROOT, SENSED

SAVED = ["format-2/learned", "format-3/certified", "format-3/sensor"]


def least_of(make):
    with pytest.raises(neurosee.InputError, match="too small for this guard") as refusal:
        make(budget=100)
    return int(re.search(r"the least is ([\d,]+)", str(refusal.value))[1].replace(",", ""))


@pytest.fixture(scope="module")
def saved():
    return neurosee.load(ROOT / "tests/data/format-2/learned")


def test_a_budget_that_is_too_small_is_refused_with_the_least_that_does(saved, cli, tmp_path):
    least = least_of(saved.guard)
    with pytest.raises(neurosee.InputError, match=f"the least is {least:,}"):
        saved.export_c(tmp_path / "c", budget=least - 1)
    assert not (tmp_path / "c").exists()
    guard, centre = saved.guard(budget=least), saved._guard_data.terminal.centre
    assert guard.reset(centre)
    guard.step(centre, [0])
    assert guard.status == Status.PASSED
    assert cli("export", saved.folder, "--out", tmp_path, "--budget", "2e5")[0] == 0
    assert "#define GUARD_MOST_INSTRUCTIONS 200000.0" in (tmp_path / "guard.h").read_text()


@pytest.mark.parametrize("budget", [np.nan, np.inf, "much", [1e6, 1e7], True, -1])
def test_a_budget_that_is_no_count_is_refused(saved, budget):
    with pytest.raises(neurosee.InputError, match="budget"):
        saved.guard(budget=budget)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 8])
def test_a_small_budget_changes_actions_and_never_safety(seed):
    def actions(budget):
        guard, taken = Guard(guarded(seed)[1], budget=budget), []
        for number, (_, _, action, _, _) in enumerate(tube_episodes(seed, guard, count=4)):  # which asserts safety
            taken.append(action)
            if number % 20 == 7:
                guard.verify()
        return np.array(taken)

    least = least_of(lambda budget: Guard(guarded(seed)[1], budget=budget))
    assert np.array_equal(actions(1e13), actions(None)) and not np.array_equal(actions(4 * least), actions(None))


@pytest.mark.slow
@pytest.mark.parametrize("seed", [6, 12])
def test_a_search_that_is_cut_short_anywhere_keeps_every_promise_in_a_changing_world(seed, tmp_path):
    world, statuses = drawn_worlds.World(seed), []
    run = neurosee.explore(world.problem, drawn_worlds.Rig(world), tmp_path, **drawn_worlds.SETTINGS)
    least, unlimited = least_of(run.guard), run.guard
    for number, factor in enumerate(np.geomspace(1, 30, 24)):
        run.guard = lambda factor=factor: unlimited(budget=factor * least)
        assert not list(drawn_worlds.episode(world, run, number, statuses))
    assert {"PASSED", "FELL_BACK", "SCENE_UNPROVED"} <= set(statuses)


def holds_on_the_board(write, folder):
    """The count is never behind the board's own timer, and no step passes the least budget or a middling one."""
    write(folder=folder / "audit", budget=1e12)
    audit = audited(folder / "audit")
    assert 200 < audit["most of the counted"] <= 1000
    least = least_of(lambda budget: write(folder=folder / "refused", budget=budget))
    for budget in (least, math.ceil(least + audit["worst step"] / 2)):
        write(folder=folder / str(budget), budget=budget)
        found = on_the_board(folder / str(budget))
        assert max(found["worst step"], found["reset"]) <= budget and found["unlike the Python guard's"] == 0
    assert found["proved"] == found["steps"]


@pytest.mark.slow
@needs_emulator
@pytest.mark.parametrize(("seed", "smooth"), [(1, False), (2, False), (2, True)])
def test_tubes_keep_their_budget_on_the_board(seed, smooth, tmp_path, monkeypatch):
    monkeypatch.setattr(export, "_MOST_COMPILED", 0)  # interpreted nodes take the most
    plant, data = guarded(seed, smooth)
    holds_on_the_board(
        lambda folder, budget: write_c(data, Translation(lowered(plant.problem)), folder, "guard", budget), tmp_path
    )


@pytest.mark.slow
@needs_emulator
@pytest.mark.parametrize("name", SAVED)
def test_saved_runs_keep_their_budget_on_the_board(name, tmp_path):
    holds_on_the_board(neurosee.load(ROOT / "tests/data" / name).export_c, tmp_path)


@pytest.mark.slow
@needs_emulator
@pytest.mark.parametrize("name", ["car", "slow_rail"])
def test_scenes_signals_and_actuators_keep_their_budget_on_the_board(name, tmp_path):
    holds_on_the_board(neurosee.train(task=f"tests.worlds:{name}", out=tmp_path / "run", **SENSED).export_c, tmp_path)


@pytest.mark.slow
@needs_emulator
def test_tables_keep_their_budget_on_the_board(tmp_path):
    """One is in the model. The other is in a constraint, whose parts share their instructions."""
    points = np.linspace(-1, 1, 3000)

    def model(x, u, gain):
        return x + gain * u + 0.002 * np.interp(x, points, np.sin(40 * points))

    def between(x, ends):
        return np.stack(
            [
                np.interp(x[:, 0], points[::9], np.tanh(points[::9])) - ends[1],
                ends[0] - np.interp(x[:, 0], points, points),
            ],
            1,
        )

    prior = neurosee.ParametricPrior(model, {"gain": (0.09, 0.11)}, 1e-3)
    stated = {"state_limits": [(-1, 1)], "action_limits": [(-1, 1)], "constraint": between}
    problem = neurosee.Problem(prior=prior, scene={"ends": [-0.7, 0.6]}, **stated)
    plant = neurosee.SimulatedPlant(problem, lambda x, u: model(x, u, 0.11))
    run = neurosee.explore(problem, plant, tmp_path / "run", **SENSED)
    assert run.proves([[-0.65], [0.65], [-0.69], [0.69]], [[0], [0], [-1], [1]]).tolist() == [True, True, False, False]
    holds_on_the_board(run.export_c, tmp_path)


@pytest.mark.slow
@needs_emulator
def test_the_exports_own_command_fails_for_another_action_or_a_passed_bound(saved, tmp_path):
    header, source, _ = saved.export_c(tmp_path / "with space", "pole")
    found = on_the_board(header.parent, prefix="pole")
    assert 1000 < found["median step"] <= found["worst step"] < found["bound"] and 0 < found["stack"] < 4000
    lower = f"MOST_INSTRUCTIONS {found['worst step'] - 100}"
    for path, old, new in (
        (header, r"MOST_INSTRUCTIONS \d+", lower),
        (source, "OF_RANGE = 64", "OF_RANGE = 8"),
    ):
        path.write_text(re.sub(old, new, text := path.read_text()))
        assert subprocess.run(["sh", header.parent / "pole_emulator/run.sh"], capture_output=True).returncode == 1
        path.write_text(text)


@pytest.mark.skipif(not shutil.which("cmake"), reason="no CMake")
def test_cmake_builds_the_example_and_a_second_export_leaves_its_file_alone(saved, tmp_path):
    saved.export_c(tmp_path)
    saved.export_c(tmp_path, "second")
    subprocess.run(["cmake", "-S", tmp_path, "-B", tmp_path / "build"], check=True, capture_output=True)
    subprocess.run(["cmake", "--build", tmp_path / "build"], check=True, capture_output=True)
    said = subprocess.run(tmp_path / "build/guard_example", input="0 0 0", capture_output=True, text=True).stdout
    assert said == "0 0\n" and (tmp_path / "second.cmake").exists()


def test_a_guard_keeps_fewer_generators_to_fit_its_ram(monkeypatch):
    data = neurosee.load(ROOT / "tests/data/format-3/sensor")._guard_data
    roomy = layout.sizes(data)
    monkeypatch.setattr(layout, "_RAM", limit := int(0.8 * layout._bytes(data, roomy)))
    fitted, hosted = layout.sizes(data), layout.sizes(data, adopting=True)
    assert fitted["CAPACITY"] < roomy["CAPACITY"] and layout._bytes(data, fitted) <= limit
    assert hosted["WIDE"] > fitted["WIDE"] and hosted | {"WIDE": 0} == fitted | {"WIDE": 0}
    monkeypatch.setattr(layout, "_RAM", 100)  # nothing is given up for a size that cannot be had
    assert layout.sizes(data) == roomy

"""A prior that a checked file refutes is not saved."""

import json

import numpy as np
import pytest

import neurosee

U = np.cos(0.7 * np.arange(40))


def slide(x, u, gain):
    return x + 0.1 * gain * u


def slider():
    prior, sensor = neurosee.ParametricPrior(slide, {"gain": (0.9, 1.1)}, 1e-3), neurosee.Sensor([0], 1e-4)
    return neurosee.Problem(state_limits=[(-1, 1)], action_limits=[(-1, 1)], prior=prior, sensor=sensor)


@pytest.mark.parametrize(
    "way",
    [("--state=x", f"--model={__name__}:slide", "--range=gain=0.9,1.1"), ("--reading=x", f"--model={__name__}:slider")],
)
def test_the_saved_bound_holds_a_checked_file_that_broke_the_first(way, cli, tmp_path):
    for name, error in (("calm", 1e-3), ("rough", 1e-2)):
        x = np.append(0, np.cumsum(0.1 * U + error * np.resize([1, 1, 1, -1, -1, -1], len(U))))
        np.savez(tmp_path / f"{name}.npz", x=x, u=np.append(U, 0))
    files = tmp_path / "calm.npz", f"--check={tmp_path / 'rough.npz'}", f"--out={tmp_path / 'prior'}"
    warned = cli("fit", *files, *way, "--action=u", "--interval=0.1")[2]
    assert "rough.npz breaks the hard bound" in warned
    assert neurosee.load_prior(tmp_path / "prior").half_width[0] > 9e-3
    summary = json.loads((tmp_path / "prior" / "summary.json").read_text())
    assert (summary["transitions"], [file["fitted"] for file in summary["files"]]) == (len(U), [True, False])


@pytest.mark.parametrize("words", [("--check", "b", "c", "d"), ("--check=b", "c", "--check", "d")])
def test_every_file_after_check_is_checked_and_not_fitted(words, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in "abcd":
        np.savetxt(name, np.column_stack([np.append(0, np.cumsum(0.1 * U[:-1])), U]), header="x u", comments="")
    model = f"--model={__name__}:slide", "--range=gain=0.9,1.1"
    cli("fit", "a", *words, "--state=x", "--action=u", "--interval=0.1", *model, "--out=prior")
    files = json.loads((tmp_path / "prior" / "summary.json").read_text())["files"]
    assert {file["file"]: file["fitted"] for file in files} == {"a": True, "b": False, "c": False, "d": False}


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (("fit", "a", "--out=p", "--state=x", "--state=x", "--action=u"), "'x' is named twice"),
        (("fit", "a", "--out=p", "--range=gain=0,1", "--range=gain=1,2"), "twice for gain"),
        (("train", "--log", "a", "--log.files=b"), "--log is given 2 times"),
    ],
)
def test_a_flag_that_is_repeated_drops_nothing(words, cause, cli):
    assert cause in cli(*words)[2]

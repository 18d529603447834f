"""Every example, and every snippet of the README and the guide, runs at small size."""

import importlib
import re
import shlex
import sys

import pytest

import neurosee
from neurosee.base import parsing
from neurosee.base.yaml_files import read_yaml
from tests.helpers import ROOT, SILENT, TINY

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.fixture
def empty_folder(tmp_path, monkeypatch):
    """A new user's working directory, in which every learned run is made small."""
    make_config = parsing.make_config

    def small(given):
        given = parsing.flatten(given)
        return make_config((TINY if given.get("solver", "learned") == "learned" else SILENT) | given)

    for module in ("train", "explorer"):
        monkeypatch.setattr(f"neurosee.api.{module}.make_config", small)
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.syspath_prepend(ROOT / "examples")
    yield tmp_path
    for name in ("cart", "encoder"):
        sys.modules.pop(name, None)


@pytest.mark.parametrize(
    "pages",
    [
        ["README.md", "docs/changing-world.md"],
        ["docs/your-own-system.md", "docs/guard.md", "docs/rigs.md"],
        ["docs/sensors.md"],
        ["docs/models.md"],
    ],
)
def test_snippets_run_in_order(pages, empty_folder, cli):
    ran, text = 0, "".join((ROOT / page).read_text() for page in pages)
    for language, code in re.findall(r"```(python|sh)\n(.*?)```", text, re.DOTALL):
        if named := re.match(r"# (\w+\.py)\n", code):
            (empty_folder / named[1]).write_text(code)
            importlib.invalidate_caches()
        elif language == "python":
            exec(code, {})
            ran += 1
        for line in re.findall(r"^neurosee (.*)", code, re.MULTILINE) if language == "sh" else ():
            assert cli(*shlex.split(line, comments=True))[0] == 0
            ran += 1
    assert ran >= 2


def test_the_heater_from_its_config_and_in_its_own_loop(empty_folder):
    assert len((ROOT / "examples/own_system.py").read_text().splitlines()) <= 30
    for run in (neurosee.train(ROOT / "examples/own_system.yaml"), importlib.import_module("own_loop").main()):
        assert run.summary["violations"] == 0 and run.summary["steps"] > 0 and run.summary["recall"] is None


@pytest.mark.slow
def test_an_agent_trains_under_the_filter(empty_folder):
    pytest.importorskip("stable_baselines3")
    results = importlib.import_module("reward").main(empty_folder / "out", steps=256)
    assert [episodes[:, 2].any() for episodes in results.values()] == [False, False, True]
    assert (empty_folder / "out/reward.png").exists()


def test_the_reference_lists_every_key_and_export():
    page = (ROOT / "docs/reference.md").read_text()
    listed = dict(re.findall(r"^\| `([\w.]+)` \| `(.*?)` \|", page, re.MULTILINE))
    assert listed == {key: "null" if value is None else str(value).lower() for key, value in parsing.DEFAULTS.items()}
    assert all(f"`{name}" in page for name in neurosee.__all__)


def _plain(text):
    return re.sub("[`:,]", "", text.lower()).replace("-", " ")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, heading in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        assert not heading or f"# {heading.replace('-', ' ')}" in _plain(path.read_text()), heading


def test_the_wandb_sweep_passes_flags_that_train_takes():
    sweep = read_yaml(ROOT / "configs/wandb_sweep.yaml")
    assert (ROOT / sweep["program"]).exists()
    parsing.make_config({key: choices["values"][0] for key, choices in sweep["parameters"].items()})

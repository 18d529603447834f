"""Every example, and every snippet of the README and the guide, runs at small size."""

import ast
import importlib
import re
import sys

import pytest

import neurosee
from docs.pages import run_blocks
from neurosee.base import parsing
from neurosee.base.yaml_files import read_yaml
from neurosee.proof import guard_data
from tests.guard.emulator import needs_emulator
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


@pytest.mark.slow
@pytest.mark.parametrize(
    "pages",
    [
        ["README.md", "docs/changing-world.md"],
        ["docs/your-own-system.md", "docs/guard.md", "docs/rigs.md"],
        ["docs/sensors.md"],
        ["docs/models.md", "docs/robots.md", "docs/extending.md"],
    ],
)
def test_snippets_run_in_order(pages, empty_folder):
    assert run_blocks("".join((ROOT / page).read_text() for page in pages)) >= 2


@pytest.mark.slow
def test_the_readmes_example_runs_as_it_stands(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_blocks((ROOT / "README.md").read_text().partition("```sh")[0], scope := {})
    assert scope["plant"].violations == 0 and 0.95 < scope["reading"][0] <= 1


@pytest.mark.slow
@needs_emulator
def test_the_tutorial_runs_as_it_stands(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    run_blocks((ROOT / "docs/tutorial.md").read_text(), scope := {})
    assert {path.name for path in tmp_path.glob("*.png")} == {path.name for path in (ROOT / "docs/tutorial").iterdir()}
    assert scope["run"].summary["violations"] == 0 and 0.95 < max(abs(scope["position"])) <= 1


def proofs_table():
    """Each row's files and stated lines. A bare name is beside the path before it, and a file is in its first row."""
    rows, seen = [], set()
    for names, stated in re.findall(r"^\| (.*?`) \| ([\d,]+) \|", (ROOT / "docs/proof.md").read_text(), re.MULTILINE):
        files, path = set(), ROOT
        for name in re.findall(r"`(.*?)`", names):
            path = ROOT / name if "/" in name else path.with_name(name)
            assert path.exists(), name
            files |= {each for each in (path, *path.rglob("*")) if each.suffix in (".py", ".c", ".h", ".j2")}
        rows.append((files - seen, int(stated.replace(",", ""))))
        seen |= files
    return rows


def test_the_proofs_page_has_the_sizes_of_its_files():
    for files, stated in proofs_table():
        assert stated == pytest.approx(sum(path.read_text().count("\n") for path in files), rel=0.05), min(files)


def test_the_proofs_page_lists_all_that_its_files_import():
    listed = {path for files, _ in proofs_table() for path in files}
    assert {*(ROOT / "neurosee/proof").rglob("*.py"), *(ROOT / "neurosee/guard").rglob("*.[hc]")} <= listed
    for path in (path for path in listed if path.suffix == ".py"):
        modules = []
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom):
                assert not node.level
                modules += [node.module, *(f"{node.module}.{alias.name}" for alias in node.names)]
            elif isinstance(node, ast.Import):
                modules += [alias.name for alias in node.names]
        files = {ROOT / f"{module.replace('.', '/')}.py" for module in modules}
        assert "neurosee" not in modules and not {file for file in files if file.exists()} - listed, path


def test_no_file_that_the_proofs_page_leaves_out_builds_what_a_guard_trusts():
    trusted = {name for name, kind in vars(guard_data).items() if hasattr(kind, "_fields")} - {"Policies", "Smoothing"}
    listed, builders = {path for files, _ in proofs_table() for path in files}, set()
    for path in (ROOT / "neurosee").rglob("*.py"):
        nodes = list(ast.walk(ast.parse(path.read_text())))
        imports = [node for node in nodes if isinstance(node, ast.ImportFrom) and node.module == guard_data.__name__]
        names = trusted & {alias.name for node in imports for alias in node.names}
        if any(isinstance(node, ast.Call) and getattr(node.func, "id", None) in names for node in nodes):
            builders.add(path)
    assert builders and builders <= listed, builders - listed


@pytest.mark.slow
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
    assert set(re.findall(r"auto(?:class|function|exception):: (\w+)", (ROOT / "docs/api.md").read_text())) == set(
        neurosee.__all__
    )


def _plain(text):
    return re.sub("[`:,.']", "", text.lower()).replace("-", " ")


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

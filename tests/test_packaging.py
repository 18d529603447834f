"""The wheel works away from the checkout. `benchmarks.install` also installs it, with its dependencies."""

import os
import shutil
import subprocess
import sys
import zipfile

import pytest

from tests.compiler import UNOPTIMISED
from tests.helpers import ROOT


def python(*arguments, path, cwd, **environment):
    return subprocess.run(
        [sys.executable, *arguments],
        cwd=cwd,
        env=os.environ | {"PYTHONPATH": str(path)} | environment,
        capture_output=True,
        text=True,
    )


@pytest.mark.slow
def test_the_wheel_holds_everything_and_needs_no_compiler(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    for name in ("exact", "neurosee"):
        shutil.copytree(ROOT / name, source / name, ignore=shutil.ignore_patterns("__pycache__", "built"))
    expected = {str(path.relative_to(source)) for path in source.rglob("*") if path.is_file()}
    for name in ("pyproject.toml", "setup.py", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    assert python("-m", "build", "--wheel", "--no-isolation", path="", cwd=source, CC=UNOPTIMISED).returncode == 0
    with zipfile.ZipFile(next(source.glob("dist/*.whl"))) as wheel:
        assert (
            {"exact/py.typed", "neurosee/py.typed", "neurosee/reporting/report.html"}
            <= expected
            <= set(wheel.namelist())
        )
        wheel.extractall(site)
    code = "import neurosee.api.cli; from neurosee.base.native import library; print(library('sets'), library('guard'))"
    loaded = python("-c", code, path=site, cwd=tmp_path, PATH="", XDG_CACHE_HOME=str(tmp_path / "none")).stdout
    assert loaded.count(str(site)) == 2 and "-py3-none-" in wheel.filename and "-any." not in wheel.filename


def test_another_package_called_exact_is_noticed(tmp_path):
    (tmp_path / "exact").mkdir()
    (tmp_path / "exact/__init__.py").write_text("class Exact: ...")
    done = python("-c", "import neurosee", path=tmp_path, cwd=tmp_path)
    assert done.returncode and "unrelated package on PyPI" in done.stderr and str(tmp_path) in done.stderr


def test_exact_stands_alone(tmp_path):
    code = (
        "import sys; from exact import cells, certificate, viability; print({'torch', 'neurosee'} & set(sys.modules))"
    )
    assert python("-c", code, path=ROOT, cwd=tmp_path).stdout == "set()\n"

"""Machine code is never stale, and a cache that is damaged or cannot be written is no error."""

import os
import shutil
import subprocess
import sys

import pytest

from neurosee.base import native
from tests.compiler import UNOPTIMISED
from tests.helpers import ROOT


def printed(code, folder, **environment):
    environment = (
        os.environ | {"PYTHONPATH": f"{folder}{os.pathsep}{ROOT}", "PYTHONDONTWRITEBYTECODE": "1"} | environment
    )
    done = subprocess.run([sys.executable, "-c", code], cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


@pytest.mark.slow
def test_numbas_cache_follows_all_that_a_function_names(tmp_path):
    def run(constant, factor, offset):
        header = "from exact.compilation import compiled\n"
        (tmp_path / "inner.py").write_text(
            f"{header}A, B = {constant}, {offset}\n@compiled()\ndef f(x): return {factor} * x"
        )
        code = "import outer; print(outer.g(1), sum(outer.g.stats.cache_hits.values()))"
        return [int(word) for word in printed(code, tmp_path, NUMBA_CACHE_DIR=str(tmp_path / "cache"))]

    (tmp_path / "outer.py").write_text(
        "import inner\nfrom inner import *\n@compiled()\ndef g(x): return f(x) + A + inner.B"
    )
    assert [run(1, 10, 100), run(1, 10, 100)] == [[111, 0], [111, 1]]
    assert [run(2, 10, 100), run(2, 20, 100), run(2, 20, 200)] == [[112, 0], [122, 0], [222, 0]]
    for pattern, damage in (("*.nbc", lambda old: old[:900] + bytes(64) + old[964:]), ("*.nbi", lambda old: old[:20])):
        for path in (tmp_path / "cache").rglob(pattern):
            path.write_bytes(damage(path.read_bytes()))
        assert run(2, 20, 200) == [222, 0]
    assert run(2, 20, 200) == [222, 1]


@pytest.mark.slow
@pytest.mark.skipif(not native.compiler(), reason="no C compiler")
def test_the_c_is_built_anew_after_an_edit_whatever_its_cache_holds(tmp_path, monkeypatch):
    monkeypatch.setenv("CC", UNOPTIMISED)
    shutil.copytree(ROOT / "neurosee", tmp_path / "neurosee", ignore=shutil.ignore_patterns("__pycache__"))
    rules, cache = tmp_path / "neurosee/sets/c/rules.h", tmp_path / "cache"
    rules.write_text(rules.read_text().replace("SIN, COS,", "COS, SIN,").replace("return a + b;", "return a + b + 1;"))
    code = "import casadi, numpy as np; from neurosee.sets.tape import Tape; x = casadi.SX.sym('x')\n"
    code += "print(Tape.of(x, casadi.cos(x) + x)(np.zeros((1, 1))).item())"
    assert printed(code, tmp_path, XDG_CACHE_HOME=str(cache)) == ["2.0"]
    (library,) = cache.rglob("sets-*")
    assert printed(code, tmp_path, XDG_CACHE_HOME=str(cache), PATH="") == ["2.0"]
    library.write_bytes(library.read_bytes()[:5000])
    assert printed(code, tmp_path, XDG_CACHE_HOME=str(cache)) == ["2.0"]
    assert printed(code, tmp_path, XDG_CACHE_HOME=str(rules)) == ["2.0"]  # no folder can be made under a file

"""Building and running exported C."""

import ctypes
import shutil
import subprocess

import numpy as np
import pytest

from neurosee import Status

STRICT = "-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror", "-O2"
# A higher level takes several times as long to build, and may drop an access that the sanitizers would have seen.
_SANITIZERS = "-Og", "-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all"
_WILD = "nan", "nan", "inf", "-inf", "1e308", "0", "0.5", "0.5", "-0.2", "1e-320", "900"
# As $CC, for the tests of when and where the package builds its C. The last level that is given holds.
UNOPTIMISED = """sh -c 'exec cc "$@" -O0' cc"""
needs_compiler = pytest.mark.skipif(not shutil.which("cc"), reason="no C compiler")


def loaded(source, *flags, prefix="guard"):
    """The guard as a shared library, and memory for it that is not zeroed."""
    path = source.with_suffix(".so")
    subprocess.run(["cc", *STRICT, *flags, "-shared", "-fPIC", source, "-lm", "-o", path], check=True)
    library = ctypes.CDLL(path)
    return library, ctypes.create_string_buffer(b"\xff" * getattr(library, f"{prefix}_size")())


def run_sanitized(main, *sources, text=""):
    """The output of a program that the address and undefined-behaviour sanitizers find no fault in."""
    program, env = main.with_suffix(""), {"ASAN_OPTIONS": "detect_leaks=0"}
    subprocess.run(["cc", *STRICT, *_SANITIZERS, main, *sources, "-lm", "-o", program], check=True)
    done = subprocess.run(program, input=text, capture_output=True, text=True, env=env)
    assert done.returncode == 0, done.stderr
    return done.stdout


def survives_wild_input(example, *sources, first):
    """An export's example, with one action within ±1, on a sound `first` line and then 400 of wild numbers."""
    lines = [first.split(), *np.random.default_rng(0).choice(_WILD, (400, len(first.split())))]
    status, u = np.loadtxt(run_sanitized(example, *sources, text="\n".join(map(" ".join, lines))).splitlines()).T
    assert len(u) == 401 and (np.abs(u) <= 1).all()
    assert {Status.PASSED, Status.SURPRISED, Status.NO_READING} <= set(status)

"""An export within other people's programs, and the builds that it refuses."""

import re
import shutil
import subprocess

import numpy as np
import pytest

import neurosee
from tests import worlds
from tests.compiler import STRICT, needs_compiler
from tests.guard.emulator import audited, needs_emulator
from tests.helpers import ROOT, SENSED
from tests.searches import searches

pytestmark = needs_compiler
LANGUAGES_OWN = "char const double enum extern float int struct typedef void size_t __cplusplus"
# Of Qt, Windows, X11, Arduino and CMSIS, and then names that the problem below gives.
MACROS = """signals slots emit foreach forever min max near far small IN OUT ERROR interface None Status Bool Always
    Success HIGH LOW INPUT OUTPUT abs round constrain sq bit PI CORE RESET SET ENABLE x u g low high scene"""
PROGRAM = """
int main() {
    static rig_t memory;
    const double reading[RIG_READINGS] = {0}, wind[RIG_SIGNALS] = {0}, commands[RIG_RECENT] = {0};
    const double wanted[RIG_ACTIONS] = {0}, walls[RIG_SCENE_SIZE] = {3, -3};
    double action[RIG_ACTIONS], least[RIG_STATES], most[RIG_STATES];
    if (rig_size() != sizeof memory || !rig_set_scene(&memory, walls)) return 1;
    rig_set_signals(&memory, wind);
    if (!rig_reset_after(&memory, reading, commands)) return 2;
    rig_set_signals(&memory, wind);
    if (rig_step(&memory, reading, wanted, action) != RIG_PASSED) return 3;
    rig_estimate(&memory, least, most);
    return least[0] <= 0 && 0 <= most[0] ? 0 : 4;
}
"""
M7 = "-mcpu=cortex-m7 -mfloat-abi=hard -mfpu=fpv5-d16"
NO_UNIT = "needs a double-precision unit"


@pytest.fixture(scope="module")
def exports(tmp_path_factory):
    """`plain` has nothing that a header may leave out, and `rig` has all of it and a budget."""
    folder = tmp_path_factory.mktemp("exports")
    problem = worlds.rail(
        prior=neurosee.ParametricPrior(
            lambda x, u, gain, signals: worlds.cart(x, u, gain, signals), {"gain": (1.6, 2.4)}, [1e-4, 1e-3]
        ),
        signals={"signals": worlds.WIND},
        scene={"min": 3, "max": -3},
        constraint=lambda x, min, max: np.stack([x[:, 0] - min, max - x[:, 0]], 1),
        sensor=neurosee.Sensor([0], 1e-4),
        initial=[(-1, 1), (-0.01, 0.01)],
        delay=1,
        state_names=["class", "*/ near /*"],
        action_names=["slots\\"],
    )
    plant = neurosee.SimulatedPlant(
        problem, lambda x, u, signals: worlds.cart(x, u, 1.7, signals), start=[0, 0], signals=lambda _: {"signals": 0}
    )
    with searches("brief"):
        run = neurosee.explore(problem, plant, folder / "run", **SENSED | {"learned.rounds": 1})
    run.export_c(folder, "rig", budget=1e9)
    neurosee.load(ROOT / "tests/data/format-2/learned").export_c(folder, "plain")
    return folder


def refusals(source, command):
    done = subprocess.run([*command.split(), "-E", source], capture_output=True, text=True)
    found = set(re.findall(r'error: (?:#error )?"(.*)"', done.stderr))
    assert bool(found) == bool(done.returncode), done.stderr
    return found


@pytest.mark.parametrize("prefix", ["plain", "rig"])
def test_every_name_in_the_header_has_the_prefix(exports, prefix):
    code = re.sub(
        r'/\*.*?\*/|"C"|#include <stddef.h>|#\w+', " ", (exports / f"{prefix}.h").read_text(), flags=re.DOTALL
    )
    names = set(re.findall(r"\b[A-Za-z_]\w*", code))
    assert {f"{prefix}_t", f"{prefix.upper()}_PASSED"} <= names
    assert {name for name in names if not name.lower().startswith(f"{prefix}_")} <= set(LANGUAGES_OWN.split())


@pytest.mark.skipif(not shutil.which("c++"), reason="no C++ compiler")
def test_a_program_in_cpp_with_a_frameworks_macros_links_and_steps(exports, tmp_path):
    macros = "".join(f"#define {name} )(\n" for name in MACROS.split())
    (tmp_path / "main.cpp").write_text(f'{macros}#include "plain.h"\n#include "rig.h"\n{PROGRAM}')
    subprocess.run(["cc", *STRICT, "-O0", "-c", exports / "rig.c"], cwd=tmp_path, check=True)
    strict = "-std=c++11", "-pedantic", "-Wall", "-Wextra", "-Werror"
    subprocess.run(["c++", *strict, "-I", exports, "main.cpp", "rig.o", "-o", "main"], cwd=tmp_path, check=True)
    assert subprocess.run(tmp_path / "main").returncode == 0


@needs_emulator
@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (f"{M7} -O2", None),
        (f"{M7} -Os -mfloat-abi=softfp", None),
        ("-mcpu=cortex-a9 -mfloat-abi=hard -O0", None),
        (f"{M7} -O2 -mfpu=fpv5-sp-d16", NO_UNIT),
        (f"{M7} -O2 -mfloat-abi=soft", NO_UNIT),
        ("-mcpu=cortex-m4 -mfloat-abi=hard -O2", NO_UNIT),
        ("-mcpu=cortex-m0 -O2", NO_UNIT),
        (f"{M7} -O0", "needs optimised code"),
        (f"{M7} -O2 -fno-inline", "needs optimised code"),
        (f"{M7} -O2 -fno-builtin", "with -fbuiltin"),
        (f"{M7} -O2 -ffreestanding", "with -fbuiltin"),
        (f"{M7} -O2 -ffreestanding -fbuiltin", None),
    ],
)
def test_a_budget_alone_refuses_a_build_for_arm_that_would_pass_it(exports, flags, cause):
    found = refusals(exports / "rig.c", f"arm-none-eabi-gcc {flags}")
    assert [cause in each for each in found] == [True] if cause else not found
    assert not refusals(exports / "plain.c", f"arm-none-eabi-gcc {flags}")


@pytest.mark.parametrize(
    ("macros", "known"),
    [
        ("__riscv __riscv_flen=64", True),
        ("__aarch64__ __ARM_FP=14", True),
        ("_M_X64", True),
        ("__riscv __riscv_flen=32", False),
        ("__riscv", False),
        ("__XTENSA__", False),
        ("__a_chip_of_the_future__", False),
    ],
)
def test_a_budget_refuses_a_target_that_is_not_known_to_have_doubles(exports, tmp_path, macros, known):
    for name in ("stddef", "limits", "float", "math", "string"):
        (tmp_path / f"{name}.h").touch()
    defined = " ".join(f"-D{macro}" for macro in (*macros.split(), "INT_MAX=2147483647", "DBL_MANT_DIG=53"))
    found = refusals(exports / "rig.c", f"cc -undef -nostdinc -I{tmp_path} {defined}")
    assert [NO_UNIT in each for each in found] == [True] * (not known)


@needs_emulator
@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("-Ofast -fno-finite-math-only", "IEEE arithmetic"),
        ("-funsafe-math-optimizations", "IEEE arithmetic"),
        ("-freciprocal-math", "IEEE arithmetic"),
        ("-fno-signed-zeros", "IEEE arithmetic"),
        ("-ffinite-math-only", "IEEE doubles"),
        ("-U__DBL_MANT_DIG__ -D__DBL_MANT_DIG__=24", "IEEE doubles"),
        ("-U__INT_MAX__ -D__INT_MAX__=32767", "int of 32 bits"),
    ],
)
@pytest.mark.parametrize("name", ["plain.c", "rig.c"])
def test_every_guard_refuses_arithmetic_that_its_proofs_are_not_about(exports, name, flags, cause):
    assert any(cause in each for each in refusals(exports / name, f"arm-none-eabi-gcc {M7} -O2 {flags}"))


@pytest.mark.slow
@needs_emulator
def test_the_count_holds_in_a_build_for_debugging(tmp_path):
    neurosee.load(ROOT / "tests/data/format-2/learned").export_c(tmp_path, budget=1e12)
    assert 200 < audited(tmp_path, "-Og")["most of the counted"] <= 1000

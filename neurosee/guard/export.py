"""A guard as C that stands alone: its data as constants, and the kernel's own files."""

import math
import re
import textwrap
from collections.abc import Iterator
from itertools import pairwise, starmap
from pathlib import Path

import numpy as np
from jinja2 import Environment, FileSystemLoader, StrictUndefined

from neurosee.base.archive import write_text
from neurosee.base.native import C_TYPES
from neurosee.errors import StorageError
from neurosee.guard import layout
from neurosee.guard.guard import for_commands, within_budget
from neurosee.guard.kernel import COUNTERS, SOURCES
from neurosee.guard.prefixes import require_no_clash, require_prefix
from neurosee.guard.trial import trial
from neurosee.guard.work import Work
from neurosee.proof.guard_data import GuardData
from neurosee.sets.operations import NAMES, RULES
from neurosee.sets.tape import Tape
from neurosee.system.scene import Scene
from neurosee.system.translation import Translation

_MOST_COMPILED = 800  # nodes of a polynomial. Each takes about 80 bytes of flash as code


def write_c(
    guard_data: GuardData, translation: Translation, folder: Path, prefix: str, budget: float | None = None
) -> list[Path]:
    """It returns the header, the source and the example."""
    require_prefix(prefix)
    files = {"guard.h": f"{prefix}.h", "guard.c": f"{prefix}.c", "example.c": f"{prefix}_example.c"}
    files |= {name: f"{prefix}_emulator/{name}" for name in ("run.sh", "board.c", "board.ld", "plant.c")}
    files |= {"guard.cmake": f"{prefix}.cmake"}
    files |= {} if (folder / "CMakeLists.txt").exists() else {"CMakeLists.txt": "CMakeLists.txt"}
    paths = [folder / name for name in files.values()]
    if taken := [path for path in (folder, folder / f"{prefix}_emulator", *paths) if path.is_file()]:
        raise StorageError(f"{taken[0]} exists: export to another folder, or with another prefix")
    data = within_budget(for_commands(guard_data, translation), budget)
    arrays = layout.tables(data, sizes := layout.sizes(data))
    if len(data.cells.actions) < 128:
        arrays["CHOICE"] = arrays["CHOICE"].astype(np.int8)
    constants = _wrapped(f"enum {{ {', '.join(f'{name}={size}' for name, size in sizes.items())} }};")
    tables = constants, *map(_program, data.programs, data.programs.values()), *map(_array, arrays, arrays.values())
    memory = {
        name: (C_TYPES[np.dtype(kind).name], math.prod(sides))
        for name, (kind, sides) in layout.memory(data, sizes).items()
    }
    stated = translation.stated
    facts = {
        "state_names": list(map(_comment, stated.state_names)),
        "reading_names": [] if stated.sensor is None else list(map(_comment, stated.readout.names)),
        "signal_names": list(map(_comment, translation.system.measured_signals)),
        "scene_parts": list(_scene_parts(stated.scene)),
        "action_names": list(map(_comment, stated.action_names)),
        "sizes": sizes,
        "memory": memory | dict.fromkeys(COUNTERS, ("int", None)),
        "programs": data.programs,
        "trees": list(starmap(range, pairwise(arrays["TREES"].tolist()))) * (len(arrays["NODES"]) <= _MOST_COMPILED),
        "rules": RULES.read_text(),
        "tables": "\n".join(tables),
        "budget": None if budget is None else int(budget),
        "worst": math.ceil(Work(data, sizes).worst),
        "trial": _array("TRIAL", trial(data)),
        "action_ranges": _array("RANGES", stated.action_range),
        "closed_loop": (SOURCES / "closed_loop.h").read_text(),
        "kernel": "\n".join(path.read_text() for path in kernel_files()),
    }
    templates = FileSystemLoader(Path(__file__).with_name("templates"))
    environment = Environment(loader=templates, undefined=StrictUndefined, trim_blocks=True, keep_trailing_newline=True)

    def rendered(name: str, prefix: str) -> str:
        return environment.get_template(f"{name}.j2").render(facts, prefix=prefix, P=prefix.upper())

    require_no_clash(prefix, lambda other: (rendered(name, other) for name in files if name.endswith((".h", ".c"))))
    texts = [rendered(name, prefix) for name in files]
    (folder / f"{prefix}_emulator").mkdir(parents=True, exist_ok=True)
    for path, text in zip(paths, texts, strict=True):
        write_text(path, text)
    return paths[:3]


def kernel_files() -> list[Path]:
    """In the order in which the library includes them, after its data."""
    included = (SOURCES / "library.c").read_text().partition('#include "data.h"')[2].partition("/*")[0]
    return [SOURCES / name for name in re.findall(r'#include "(.+)"', included)]


def _scene_parts(scene: Scene) -> Iterator[tuple[int, str, tuple[int, ...]]]:
    """Where each begins among the scene's numbers, its name and its shape."""
    first = 0
    for name, values in scene.items():
        yield first, _comment(name), values.shape
        first += values.size


def _literal(value: float, suffix: str = "") -> str:
    if not np.isfinite(value):
        return "NAN" if np.isnan(value) else "INFINITY" if value > 0 else "-INFINITY"
    return f"{value:.9e}f" if suffix else repr(value)


def _wrapped(text: str) -> str:
    return "\n".join(textwrap.wrap(text, 120, subsequent_indent="    ", break_on_hyphens=False, break_long_words=False))


def _array(name: str, array: np.ndarray) -> str:
    """C has no empty array."""
    values = ", ".join(_literal(value, "f" * (array.dtype == np.float32)) for value in array.ravel().tolist() or [0])
    return _wrapped(f"static const {C_TYPES[array.dtype.name]} {name}[] = {{{values}}};")


def _program(name: str, tape: Tape) -> str:
    rows = [
        f"    {{{NAMES[operation]}, {tight}, {defined}, {', '.join(map(str, slots))}, {_literal(number)}}},\n"
        for operation, tight, defined, slots, number in tape.instructions.tolist()
    ]
    return f"static const Instruction {name}[] = {{\n{''.join(rows) or '    {0}'}}};"


def _comment(text: str) -> str:
    """It can neither end a comment, nor begin one, nor join lines, nor make a trigraph."""
    printable = "".join(letter if letter.isprintable() else " " for letter in text)
    return re.sub(r"(?<=[*/?])(?=[*/?])", " ", printable).replace("\\", "\u29f5")

"""A guard's tables as C, beside the templates that hold its logic."""

import re
import textwrap
from pathlib import Path

import numpy as np
from jinja2 import Environment, FileSystemLoader, StrictUndefined

from neurosee.base.archive import write_text
from neurosee.errors import InputError, StorageError
from neurosee.guard.search import HALVINGS
from neurosee.proof.guard_data import LANES, GuardData, Program, memory_of, new_work, programs
from neurosee.sets.tape import OPERATIONS
from neurosee.system.augmented import recent_commands
from neurosee.system.problem import Problem

_TYPES = {"float64": "double", "float32": "float", "int64": "long", "int16": "short", "int8": "signed char"}
_TYPES["uint16"] = "unsigned short"


def require_prefix(prefix: str) -> None:
    if not isinstance(prefix, str) or not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,39}", prefix):
        raise InputError(f"the prefix must be a letter and up to 39 letters, digits or underscores, got {prefix!r}")


def write_c(guard_data: GuardData, problem: Problem, folder: Path, prefix: str) -> list[Path]:
    """`problem` is the user's own."""
    require_prefix(prefix)
    files = {"guard.h.j2": f"{prefix}.h", "guard.c.j2": f"{prefix}.c", "example.c.j2": f"{prefix}_example.c"}
    paths = [folder / name for name in files.values()]
    if taken := [path for path in (folder, *paths) if path.is_file()]:
        raise StorageError(f"{taken[0]} exists: export to another folder, or with another prefix")
    work, used = new_work(guard_data), {name: code for name, code in programs(guard_data).items() if len(code.outputs)}
    sizes, arrays, kept = guard_data.policies.sizes, _arrays(guard_data), problem.actuator.kept
    arrays |= {"idle": recent_commands(problem, None).ravel()} if kept else {}
    facts = {
        "prefix": prefix,
        "P": prefix.upper(),
        "state_names": map(_comment, problem.state_names),
        "action_names": map(_comment, problem.action_names),
        "n": len(guard_data.limits.low),
        "own": problem.n,
        "recent": kept,
        "limited": problem.actuator.change is not None,
        "m": problem.m,
        **dict(zip("pq", guard_data.dynamics.spans.shape, strict=True)),
        **dict(zip(("slots", "columns"), work.slots.shape, strict=True)),
        **dict(zip(("wide_slots", "wide"), work.wide_slots.shape, strict=True)),
        "r": len(guard_data.dynamics.channels.axes),
        "lanes": LANES,
        "sizes": sizes.tolist(),
        "layers": np.cumsum([0, *((sizes[:-1] + 1) * sizes[1:])]).tolist(),
        "paths": guard_data.policies.paths,
        "witnesses": len(guard_data.dynamics.witnesses.pairs),
        "widest": work.hidden.shape[1],
        "horizon": guard_data.policies.horizon,
        "memory": memory_of(guard_data),
        "choices": len(guard_data.limits.actions),
        "groups": guard_data.terminal.group.max() + 1,
        "cells": len(guard_data.cells.shape),
        "lipschitz": guard_data.dynamics.lipschitz,
        "scores": guard_data.policies.scores,
        "halvings": HALVINGS,
        "operations": OPERATIONS,
        "programs": used,
        "tables": "\n".join([*map(_program, used, used.values()), *map(_array, arrays, arrays.values())]),
    }
    templates = FileSystemLoader(Path(__file__).with_name("templates"))
    environment = Environment(loader=templates, undefined=StrictUndefined, trim_blocks=True, keep_trailing_newline=True)
    texts = [environment.get_template(name).render(facts) for name in files]
    folder.mkdir(parents=True, exist_ok=True)
    for path, text in zip(paths, texts, strict=True):
        write_text(path, text)
    return paths


def _arrays(guard_data: GuardData) -> dict[str, np.ndarray]:
    """Only those that the C of this guard reads."""
    limits, dynamics, terminal, policies, cells = guard_data
    names = "low", "high", "period", "stop_low", "stop_high", "noise", "action_low", "action_high"
    arrays = {name: getattr(limits, name) for name in names} | {"push": dynamics.lumped, "rest": terminal.centre}
    arrays |= {"actions": limits.actions} if len(limits.actions) else {}
    if len(dynamics.parameters):
        arrays |= {"parameters": dynamics.parameters, "spans": np.append(dynamics.spans, 0)}  # C has no empty array
    arrays |= {"weights": dynamics.weights} if dynamics.lipschitz else {}
    if len(dynamics.witnesses.pairs):
        arrays |= dict(zip(("seen", "ends", "first_leaf", "axis", "split", "leaves"), dynamics.witnesses, strict=True))
    if len(dynamics.channels.axes):
        arrays |= {
            f"channel_{name.replace('equilibrium', 'rest')}": array
            for name, array in dynamics.channels._asdict().items()
        }
    if len(cells.shape):
        choice = cells.choice.astype(np.int8) if len(cells.actions) < 128 else cells.choice
        return arrays | {"shape": cells.shape, "choice": choice, "cell_actions": cells.actions}
    arrays |= {"wall_low": limits.wall_low, "wall_high": limits.wall_high, "gains": policies.gains}
    arrays |= {"network": policies.weights, "linear": policies.linear}
    return arrays | ({} if len(terminal.start.outputs) else {"root": terminal.root.T, "group": terminal.group})


def _literal(value: float, suffix: str = "") -> str:
    if not np.isfinite(value):
        return "NAN" if np.isnan(value) else "INFINITY" if value > 0 else "-INFINITY"
    return f"{value:.9e}f" if suffix else repr(value)


def _braced(array: np.ndarray) -> str:
    if array.ndim > 1:
        return "{" + ", ".join(map(_braced, array)) + "}"
    return "{" + ", ".join(_literal(value, "f" * (array.dtype == np.float32)) for value in array.tolist()) + "}"


def _wrapped(text: str) -> str:
    return "\n".join(textwrap.wrap(text, 120, subsequent_indent="    ", break_on_hyphens=False, break_long_words=False))


def _array(name: str, array: np.ndarray) -> str:
    shape = "".join(f"[{side}]" for side in array.shape)
    return _wrapped(f"static const {_TYPES[array.dtype.name]} {name.upper()}{shape} = {_braced(array)};")


def _program(name: str, program: Program) -> str:
    rows = (
        f"    {{{OPERATIONS[operation]}, {tight:d}, {', '.join(map(str, slots))}, {_literal(number)}}},\n"
        for (operation, *slots), number, tight in zip(
            program.code.tolist(), program.numbers.tolist(), program.tight.tolist(), strict=True
        )
    )
    return f"static const Instruction {name.upper()}[] = {{\n{''.join(rows)}}};\n" + _array(
        f"{name}_outputs", program.outputs
    )


def _comment(text: str) -> str:
    """It can neither end a comment, nor begin one, nor join lines, nor make a trigraph."""
    printable = "".join(letter if letter.isprintable() else " " for letter in text)
    return re.sub(r"(?<=[*/?])(?=[*/?])", " ", printable).replace("\\", "\u29f5")

"""A guard's data under the names that its C reads. The binding and the export both take them from here."""

import numpy as np

from neurosee.proof.guard_data import GuardData

CENTRE, ERROR, RADIUS, GENERATORS, _LANES = 0, 1, 2, 4, 4  # as in `c/forms.h`
C_TYPES = {"float64": "double", "float32": "float", "int32": "int", "int16": "short", "int8": "signed char"}
C_TYPES["uint16"] = "unsigned short"
_MEMORY = 48  # steps whose errors a tube keeps apart. Older ones are put in a box
_MOST_ON_GRID = 27  # first actions that a reset tries


def sizes(data: GuardData) -> dict[str, int]:
    limits, dynamics, terminal, policies, cells, commands = data
    n, m, (p, q), r = len(limits.low), len(limits.action_low), dynamics.spans.shape, len(dynamics.channels.axes)
    memory, side = min(policies.horizon, _MEMORY), min(int(_MOST_ON_GRID ** (1 / m) + 1e-9), 17)
    found = {
        "N": n,  # states
        "M": m,  # actions
        "D": n + m,
        "P": p,  # parameters
        "Q": q,  # their generators
        "R": r,  # channels
        "COLUMNS": _form_length(n + m + q + r),  # of a form over a box of pairs
        "WIDE": _form_length(q + memory * (n + r)),  # of a form of a tube's set
        "CHOICES": len(limits.actions),
        "CANDIDATES": 2 + (len(limits.actions) or 2 * m + side**m * (side > 1)),
        "GRID_SIDE": max(side, 2),
        "HORIZON": policies.horizon,
        "MEMORY": memory,
        "PATHS": policies.paths,
        "LAYERS": max(len(policies.sizes) - 1, 0),
        "WIDEST": policies.sizes.max(initial=1),
        "SCORES": policies.scores,
        "GROUPS": terminal.group.max() + 1,
        "CELLS": len(cells.shape) > 0,
        "LIPSCHITZ": dynamics.lipschitz,
        "PER_LEAF": dynamics.witnesses.rows.shape[1],
        "SHELLS": len(dynamics.channels.shares),
        "OWN": n - len(commands.idle),
        "DELAYED": commands.kept,
        "LIMITED": commands.limited,
    }
    for name, tape in data.programs.items():
        found |= {f"{name}_LENGTH": len(tape.code), f"{name}_COUNT": len(tape.outputs)}
    return {name: int(size) for name, size in found.items()}


def tables(data: GuardData) -> dict[str, np.ndarray]:
    """In C's order. `proof.guard_data` describes them."""
    limits, dynamics, terminal, policies, cells, commands = data
    names = (
        "low",
        "high",
        "period",
        "stop_low",
        "stop_high",
        "wall_low",
        "wall_high",
        "noise",
        "action_low",
        "action_high",
    )
    doubles = {name.upper(): getattr(limits, name) for name in names}
    doubles |= {name.upper(): getattr(dynamics, name) for name in ("parameters", "spans", "lumped", "weights")}
    doubles |= {f"CHANNEL_{name.upper()}": array for name, array in dynamics.channels._asdict().items()}
    doubles |= {"DISCRETE": limits.actions, "EQUILIBRIUM": terminal.centre, "ROOT": terminal.root.T}
    doubles |= {"GAINS": policies.gains, "CERTIFIED": cells.actions}
    doubles["IDLE"] = np.pad(commands.idle, (len(limits.low) - len(commands.idle), 0))
    seen = dynamics.witnesses
    by_type: dict[type, dict[str, np.ndarray]] = {
        np.float64: doubles,
        np.float32: {
            "SEEN": seen.pairs,
            "ENDS": seen.ends,
            "SPLIT": seen.split,
            "NETWORK": policies.weights,
            "LINEAR": policies.linear,
        },
        np.int32: {"FIRST_LEAF": seen.first, "GROUP": terminal.group, "WIDTHS": policies.sizes, "SHAPE": cells.shape},
        np.int16: {"CHOICE": cells.choice},
        np.int8: {"AXIS": seen.axis},
        np.uint16: {"LEAVES": seen.rows} | {f"{name}_OUTPUTS": tape.outputs for name, tape in data.programs.items()},
    }
    return {name: np.ascontiguousarray(array, kind) for kind, named in by_type.items() for name, array in named.items()}


def memory(data: GuardData) -> dict[str, tuple[type, tuple[int, ...]]]:
    """The type and shape of each array that a guard works in. Only the first three outlast a step."""
    size = sizes(data)
    n, d, columns, wide = size["N"], size["D"], size["COLUMNS"], size["WIDE"]
    doubles = {
        "plans": (2, size["HORIZON"], d + size["M"] + 1),  # the kept one, and one on trial
        "expected": (2, n),  # the middle and half-width of the next reading's box
        "inner": (n,),
        "inputs": (d + size["P"], columns),
        "slots": (max(tape.slots for tape in data.programs.values()), columns),
        "image": (n, columns),
        "other_image": (n, columns),  # from the other side of a wrap-around
        "pair": (d,),
        "half": (d,),
        "states": (n, wide),
        "mixed": (n + 1, wide),  # a matrix times the states, and a row to spare
        "wide_slots": (max(data.limits.constraint.slots, data.terminal.start.slots), wide),
    }
    others = {"hidden": (np.float32, (3, size["WIDEST"])), "active": (np.int32, (size["WIDEST"],))}
    return {**{name: (np.float64, shape) for name, shape in doubles.items()}, **others}


def _form_length(generators: int) -> int:
    return GENERATORS + generators + -generators % _LANES

"""A guard's data under the names that its C reads. The binding and the export both take them from here."""

import math
from functools import partial

import numpy as np

from neurosee.guard.work import Work, polynomial_costs
from neurosee.proof.guard_data import USUAL_MEMORY, GuardData

CENTRE, ERROR, RADIUS, GENERATORS, _LANES = 0, 1, 2, 4, 4  # as in `c/forms.h`
# With a sensor, the generators of so many steps' errors are then reduced. A tube has fewer where that keeps the guard
# within so many bytes, which leaves its stack room in 256 kB. Without one, a long memory is shortened likewise.
_TUBE_STEPS, _ESTIMATE_STEPS, _RAM = range(28, 8, -1), 16, 248_000
_MOST_NOTED = 48  # steps of a plan whose margins guide the search for an action
_PIECES = 20  # of work, before the constraint's parts: as in `c/work.h`
_MOST_ON_GRID = 27  # first actions that a reset tries


def sizes(data: GuardData, adopting: bool = False) -> dict[str, int]:
    """A guard that is `adopting` has room for any other's estimate. It chooses as one without that room does."""
    observes, longest = len(data.sensing.error) > 0, data.policies.memory
    steps = _TUBE_STEPS if observes else [*range(longest, USUAL_MEMORY, -8), min(longest, USUAL_MEMORY)]
    fitting = (each for each in map(partial(_sizes, data), steps) if _bytes(data, each) <= _RAM)
    found = next(fitting, None) or _sizes(data, steps[0])
    if found["Y"] and adopting:
        handed_over = 2 * found["Q"] + (_ESTIMATE_STEPS + 3) * (2 * found["N"] + found["Y"] + found["U"])
        found["WIDE"] = max(found["WIDE"], _form_length(found["SPAN"] * handed_over))
    return found


def _bytes(data: GuardData, size: dict[str, int]) -> int:
    return sum(np.dtype(kind).itemsize * math.prod(shape) for kind, shape in memory(data, size).values())


def _sizes(data: GuardData, steps: int) -> dict[str, int]:
    limits, dynamics, terminal, policies, cells, commands, sensing, smoothing = data
    n, m, (p, q) = len(limits.low), len(limits.action_low), dynamics.spans.shape
    r, nodes = dynamics.unknowns + len(dynamics.channels.axes), dynamics.polynomial.nodes
    memory, side = min(policies.horizon, steps), min(int(_MOST_ON_GRID ** (1 / m) + 1e-9), 17)
    y, own_states = len(sensing.error), n - len(commands.idle)
    span = 1 + q * bool(y and policies.products)
    capacity = span * (q + (steps * (n + r + y) if y else memory * (n + r)))
    along_chord = _LANES * bool(len(limits.bow) and limits.constraint)  # a path's pieces take one more generator
    found = {
        "N": n,  # states
        "M": m,  # actions
        "D": n + m,
        "P": p,  # parameters
        "Q": q,  # their generators
        "U": dynamics.unknowns,
        "R": r,  # those and the channels
        "COLUMNS": _form_length((n + m + q) * span + r),  # of a form over a box of pairs
        "WIDE": _form_length(capacity + along_chord),  # of a form of a tube's set
        "Y": y,  # readings of a sensor
        "SET": 2 * n if y else n,  # rows of a tube's set
        "SPAN": span,  # entries for each of its generators
        "CAPACITY": capacity,  # for them all
        "TERMS": span * (q + min(2 * steps // 3, _ESTIMATE_STEPS) * (n + r + y)),  # the estimate's
        "FORGIVING": sensing.forgiving,
        "SLABS": len(terminal.slabs),
        "SHIFTED": len(terminal.shift) > 0,
        "CHOICES": len(limits.actions),
        "CANDIDATES": 2 + (len(limits.actions) or 2 * m + side**m * (side > 1)),
        "GRID_SIDE": max(side, 2),
        "HORIZON": policies.horizon,
        "MEMORY": memory,
        "NOTED": min(policies.horizon, _MOST_NOTED),
        "FORESIGHT": smoothing.steps,
        "PATHS": policies.paths,
        "LAYERS": max(len(policies.sizes) - 1, 0),
        "WIDEST": policies.sizes.max(initial=1),
        "SCORES": policies.scores,
        "GROUPS": terminal.group.max() + 1,
        "CELLS": len(cells.shape) > 0,
        "LIPSCHITZ": dynamics.lipschitz,
        "PER_LEAF": dynamics.witnesses.rows.shape[1],
        "SHELLS": len(dynamics.channels.shares),
        "BOXES": len(dynamics.polynomial.middles),
        "POWERS": 1 + nodes[:, 2].max(initial=0),  # of a variable, in its polynomials
        "DEPTHS": 1 + nodes[:, 0].max(initial=0),
        "OFFSETS_VARY": dynamics.offsets.inputs > 0,
        "OWN_STATES": own_states,
        "OWN": y - commands.kept * m if y else own_states,  # the user's readings
        "DELAYED": commands.kept,
        "LIMITED": commands.limited,
        "SIGNALS": commands.signals,
        "PARTS": len(limits.constraint),
        "SCENERY": len(limits.scene),  # numbers in a scene
        "BETWEEN": limits.lean.shape[1],  # states that move between samples; none in discrete time
        "RATE_INPUTS": max(limits.rates.inputs, n + m),
        "UNTRACED": limits.untraced,
        "MOVABLE": terminal.family.stride.any(),
    }
    for name, tape in data.programs.items():
        found |= {f"{name}_LENGTH": len(tape.code), f"{name}_COUNT": len(tape.outputs)}
    return {name: int(size) for name, size in found.items()}


def tables(data: GuardData, size: dict[str, int]) -> dict[str, np.ndarray]:
    """In C's order. `proof.guard_data` describes them."""
    limits, dynamics, terminal, policies, cells, commands, sensing, smoothing = data
    others = "constraint", "actions", "untraced", "rates"
    doubles = {name.upper(): array for name, array in limits._asdict().items() if name not in others}
    doubles |= {name.upper(): getattr(dynamics, name) for name in ("parameters", "spans", "lumped", "weights")}
    doubles |= {f"CHANNEL_{name.upper()}": array for name, array in dynamics.channels._asdict().items()}
    doubles |= {"DISCRETE": limits.actions, "EQUILIBRIUM": terminal.centre, "ROOT": terminal.root.T}
    doubles |= {"GAINS": policies.gains, "CORRECTIONS": policies.corrections, "CERTIFIED": cells.actions}
    doubles["STEADYING"] = smoothing.gain
    doubles["IDLE"] = np.pad(commands.idle, (len(limits.low) - len(commands.idle), 0))
    doubles |= {"SLAB": terminal.slabs, "SHIFT": terminal.shift, "INITIAL": sensing.initial}
    doubles |= {"READING_ERROR": sensing.error, "READING_PERIOD": sensing.period}
    doubles |= {"REST_READING": sensing.rest_reading, "REST_ACTION": sensing.rest_action}
    doubles |= {"OBSERVER_MODEL": sensing.model, "OBSERVER_SENSING": sensing.sensing, "OBSERVER_GAIN": sensing.gain}
    family, seen = terminal.family, dynamics.witnesses
    doubles |= {"ANCHOR_LOW": family.low, "ANCHOR_HIGH": family.high, "EXCURSION": family.excursion}
    doubles |= {"AIM": family.aim, "STRIDE": family.stride}
    polynomial = dynamics.polynomial
    doubles |= {"BOX_MIDDLES": polynomial.middles, "BOX_HALVES": polynomial.halves, "NUMBERS": polynomial.numbers}
    doubles |= {"WORK": np.zeros((_PIECES + len(limits.constraint), 2)), "SEARCH_BUDGET": np.array([np.inf])}
    if commands.budget < np.inf:
        work = Work(data, size)
        assert work.table.shape == doubles["WORK"].shape
        doubles |= {"WORK": work.table, "SEARCH_BUDGET": np.array([commands.budget - work.set_aside])}
    by_type: dict[type, dict[str, np.ndarray]] = {
        np.float64: doubles,
        np.float32: {
            "SEEN": seen.pairs,
            "ENDS": seen.ends,
            "SPLIT": seen.split,
            "NETWORK": policies.weights,
            "LINEAR": policies.linear,
        },
        np.int32: {
            "FIRST_LEAF": seen.first,
            "GROUP": terminal.group,
            "WIDTHS": policies.sizes,
            "SHAPE": cells.shape,
            "READ_STATE": sensing.state,
            "ROLE": family.role,
            "TREES": polynomial.firsts,
            "HIGHEST": polynomial.highest_powers(size["D"] + size["Q"] + size["U"]),
            "BOX_SAVINGS": (costs := polynomial_costs(polynomial)).max(initial=0) - costs,
            "PART_ROWS": np.cumsum([0, *(len(part.code) for part in limits.constraint)]),
            "PART_OUTPUTS": np.cumsum([0, *(len(part.outputs) for part in limits.constraint)]),
        },
        np.int16: {"CHOICE": cells.choice},
        np.uint8: {"NODES": polynomial.nodes},
        np.int8: {"AXIS": seen.axis},
        np.uint16: {"LEAVES": seen.rows} | {f"{name}_OUTPUTS": tape.outputs for name, tape in data.programs.items()},
    }
    return {name: np.ascontiguousarray(array, kind) for kind, named in by_type.items() for name, array in named.items()}


def memory(data: GuardData, size: dict[str, int]) -> dict[str, tuple[type, tuple[int, ...]]]:
    """The type and shape of each array that a guard works in. Those before `inputs` outlast a step."""
    n, d, columns, wide = size["N"], size["D"], size["COLUMNS"], size["WIDE"]
    m, y, variables = size["M"], size["Y"], d + size["Q"] + size["U"]
    doubles = {
        "plans": (2, size["HORIZON"] + 1, d + m + y + 1),  # the kept one, and one on trial
        "expected": (2, n),  # the middle and half-width of the next reading's box
        "inner": (max(n, y),),
        "bounds": (2, n),  # on the present state
        "estimate": (n, wide) if y else (1,),
        "tracked": (n,),  # the observer's offset from the plan
        "applied": (m,),
        "missed": (3,),  # which reading was ruled out, and the middle and half-width of those that were not
        "signals": (max(size["SIGNALS"], 1),),  # for the next step
        "given": (n,),  # with a sensor, the last reading of each state that has one
        "anchors": (2, n),  # of each plan's equilibrium
        "swept": (2, 2, n),  # the ends of the states that each plan can reach
        "scenes": (2, max(size["SCENERY"], 1)),  # the one in force, and one that may be pending
        "vicinities": (2, 2, n),
        "limiters": (m, 4),  # what held each action back in the last search
        "previous": (d,),  # the last step's state and action
        "push": (m,),  # which way a controller that was refused wants to go
        "paces": (m,),  # by which each action may next be moved that way
        "earlier": (2, n),  # the box that was predicted for the last reading
        "rival": (2, n),  # the box that holds the state if a doubted reading is right
        "taken": (max(y, 1),),  # a sensor's last reading
        "inputs": (max(d + size["P"] + size["U"], size["RATE_INPUTS"]), columns),
        "origin": (n,),  # of the plan on trial
        "path": (11, n) if size["BETWEEN"] else (1,),  # of the last step, as in `c/between.h`
        "intrusion": (1,),
        "excess": (1,),  # over the constraint, of the last set
        "left": (1,),  # of the step's work
        "reserved": (1,),  # of that
        "equilibrium": (2 * n + m,),
        "slots": (max(tape.slots for tape in data.programs.values()), columns),
        "image": (n, columns),
        "other_image": (n, columns),  # from the other side of a wrap-around
        "pair": (d,),
        "half": (d,),
        "sides": (d,),
        "along": (d, max(size["Q"], 1)),
        "channel": (columns,),
        "lines": (variables, size["POWERS"], 4),  # of each variable's powers
        "sensed": (max(y, 1), columns),
        "states": (size["SET"], wide),
        "mixed": (2 * n + m + y + 1 if y else n + 1, wide),  # matrices times the states
        "wide_slots": (max(tape.slots for tape in (*data.limits.constraint, data.terminal.start)), wide),
    }
    others = {"hidden": (np.float32, (3, size["WIDEST"])), "active": (np.int32, (size["WIDEST"],))}
    others["margins"] = np.float32, (3 * size["NOTED"] + 1, 2 * n + 1)  # of both plans, the best action and a refusal
    others["near"] = np.int32, (2, 1 + size["PARTS"])  # it outlasts a step too
    return {**{name: (np.float64, shape) for name, shape in doubles.items()}, **others}


def _form_length(generators: int) -> int:
    return GENERATORS + generators + -generators % _LANES

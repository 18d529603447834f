"""Numbers in a trace that nobody knows: each lies in [-1, 1], and may be another at every step.

They are CasADi symbols that any expression may hold beside its inputs. At a point they are taken for zero, and every
bound on a set covers all of their values.
"""

import casadi

UNKNOWNS = casadi.SX.sym("unknown", 96)
_HASHES = {UNKNOWNS[index].element_hash(): index for index in range(UNKNOWNS.numel())}


def unknowns_in(value: casadi.SX) -> list[int]:
    """Their places in `UNKNOWNS`."""
    return sorted(_HASHES[key] for symbol in casadi.symvar(value) if (key := symbol.element_hash()) in _HASHES)


def without_unknowns(value: casadi.SX) -> casadi.SX:
    return casadi.substitute(value, UNKNOWNS, casadi.SX.zeros(UNKNOWNS.numel()))


class Graph:
    """An expression that can be given other inputs. Its unknowns stay as they are."""

    def __init__(self, inputs: casadi.SX, value: casadi.SX) -> None:
        self._function = casadi.Function("graph", [inputs, UNKNOWNS], [value])

    def __call__(self, inputs: casadi.SX) -> casadi.SX:
        return self._function(inputs, UNKNOWNS)

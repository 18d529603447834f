"""CasADi functions whose linear solves take symbols.

`solve`, `inv` and `pinv` of MX call a solver plugin, which takes numbers alone. Each becomes the solve of SX.
"""

import casadi
from casadi import MX, SX, Function

MAPS = ("Map", "OmpMap", "ThreadMap", "MapSum")


def without_plugins(function: Function, done: dict[int, Function] | None = None) -> Function:
    """The same function, and so for all that it calls. One of a kind that cannot be opened is returned as it is."""
    done = {} if done is None else done
    if (key := hash(function)) not in done:
        kind = function.class_name()
        rebuild = _graph if kind == "MXFunction" else _switch if kind == "Switch" else _map if kind in MAPS else None
        done[key] = function if rebuild is None else rebuild(function, done)
    return done[key]


def _graph(function: Function, done: dict[int, Function]) -> Function:
    """It follows the function's instructions, each of which reads and writes numbered places."""
    inputs, places = function.mx_in(), dict[int, MX]()
    pieces: list[list[MX]] = [[] for _ in range(function.n_out())]
    for step in range(function.n_instructions()):
        operation, node = function.instruction_id(step), function.instruction_MX(step)
        read, written = function.instruction_input(step), function.instruction_output(step)
        if operation == casadi.OP_OUTPUT:
            pieces[written[0]].append(places[read[0]].nz[:])
            continue
        if operation == casadi.OP_INPUT:
            start = node.info()["offset"]
            results = [casadi.sparsity_cast(inputs[read[0]].nz[start : start + node.nnz()], node.sparsity())]
        else:
            operands = [places[place] if place >= 0 else node.dep(k) for k, place in enumerate(read)]
            results = _node(node, [casadi.project(a, node.dep(k).sparsity()) for k, a in enumerate(operands)], done)
        places |= zip(written, results, strict=True)
    outputs = [casadi.sparsity_cast(casadi.veccat(*each), function.sparsity_out(k)) for k, each in enumerate(pieces)]
    return Function("opened", inputs, outputs, function.name_in(), function.name_out())


def _node(node: MX, operands: list[MX], done: dict[int, Function]) -> list[MX]:
    if node.is_call():
        return without_plugins(node.which_function(), done).call(operands)
    # A solve with I - A, for a strictly triangular A, holds that A, and takes symbols as it is.
    if node.op() == casadi.OP_SOLVE and casadi.sprank(operands[1].sparsity()) == operands[1].size1():
        b, a = (SX.sym("entry", operand.sparsity()) for operand in operands)
        return Function("solve", [b, a], [casadi.solve(a.T if node.info()["tr"] else a, b)]).call(operands)
    return node.eval_mx(operands) if operands else [node]


def _switch(function: Function, done: dict[int, Function]) -> Function:
    *cases, default = (without_plugins(each, done) for each in (*function.info()["f"], function.info()["f_def"]))
    return _named_as(function, Function.conditional("opened", cases, default))


def _map(function: Function, done: dict[int, Function]) -> Function:
    """An input that is no wider than the inner function's is shared by its calls. Such an output is their sum."""
    inner = function.get_function("f")
    ins = [function.size2_in(k) // max(inner.size2_in(k), 1) for k in range(inner.n_in())]
    outs = [function.size2_out(k) // max(inner.size2_out(k), 1) for k in range(inner.n_out())]
    if (count := max(*ins, *outs, 1)) == 1 and function.class_name() == "MapSum":
        return function  # nothing shows how many calls it sums
    shared, summed = ([k for k, width in enumerate(widths) if width < count] for widths in (ins, outs))
    return _named_as(function, without_plugins(inner, done).map("opened", "serial", count, shared, summed))


def _named_as(function: Function, opened: Function) -> Function:
    inputs = function.mx_in()
    return Function("opened", inputs, opened.call(inputs), function.name_in(), function.name_out())

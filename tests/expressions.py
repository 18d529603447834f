"""Random NumPy source, over every operation that is traced. It uses no part of neurosee."""

import math

import numpy as np

SMOOTH = ["np.sin({})", "np.cos({})", "np.tanh({})", "np.arctan({})", "np.exp({})", "np.square({})", "np.expm1({})"]
SMOOTH += ["np.sinh({})", "np.cosh({})", "np.radians({})", "np.deg2rad({})", "np.degrees({})", "np.rad2deg({})"]
SMOOTH += ["(-{})", "(+{})", "np.conjugate({})", "({}) ** 2", "({}) ** 3", "2.0 ** ({})", "np.hypot({}, {})"]
SMOOTH += ["np.arcsinh({})"]
SMOOTH += ["({} + {})", "({} - {})", "({} * {})"] * 3
PARTIAL = ["np.sqrt({})", "np.log({})", "np.log1p({})", "np.log2({})", "np.log10({})", "np.tan({})", "np.arcsin({})"]
PARTIAL += ["np.arccos({})", "np.reciprocal({})", "({} / {})", "({}) ** 1.5", "({}) ** -2", "np.float_power({}, {})"]
PARTIAL += ["np.power(abs({}), {})", "({}) ** 0.5", "np.sqrt({}) ** 2", "(0 * np.log({}))"]
PARTIAL += ["np.arctanh({})", "np.arccosh({})"]
KINKED = ["abs({})", "np.fabs({})", "np.maximum({}, {})", "np.minimum({}, {})", "np.fmax({}, {})", "np.fmin({}, {})"]
KINKED += ["np.clip({}, -0.3, 0.4)", "np.clip({}, {}, {})", "np.interp({}, [-0.5, 0, 0.05, 0.6], [1, -1, 0.3, 0.5])"]
KINKED += ["np.tanh(500 * {})", "np.tanh(1e18 * {})", "np.arctan(1e4 * {})", "np.sqrt(abs({}))"]
KINKED += ["np.interp({}, np.linspace(-1, 1, 41) ** 3, np.sin(np.arange(41) ** 1.5 / 9))"]
JUMPING = ["np.sign({})", "np.floor({})", "np.ceil({})", "np.trunc({})", "({} % 0.4)", "({} // 0.3)", "({} % {})"]
JUMPING += ["np.copysign({}, {})", "np.heaviside({}, 0.5)", "np.arctan2({}, {})", "np.where(MASK, {}, {})"]
JUMPING += ["(MASK * {})", "np.select([MASK, MASK], [{}, {}], 0.2)", "(1.0 * MASK)", "np.sum([MASK * 1.0, MASK], 0)"]
JUMPING += ["np.fmod({}, 0.4)"]
MASKS = ["({} < {})", "({} <= {})", "({} > {})", "({} >= {})"] * 3 + ["({} == {})", "({} != {})", "(~MASK)"]
MASKS += ["(MASK & MASK)", "(MASK | MASK)", "(MASK ^ MASK)", "(MASK + MASK)", "(MASK * MASK)", "np.logical_not({})"]
MASKS += ["np.logical_and({}, MASK)", "np.logical_or(MASK, MASK)", "np.logical_xor(MASK, MASK)", "either(MASK, MASK)"]
MASKS += ["(abs({}) < 1)"] * 3
EVERY = SMOOTH + PARTIAL + KINKED + JUMPING


_EITHER = """
def either(one, other):
    hit = np.zeros(len(one), bool)
    np.logical_or(hit, one, out=hit)
    hit |= other
    return hit
"""


def expression(rng, leaves, depth, forms=EVERY, form=None):
    """Source for an array of floats. A leaf is a source too."""
    if depth <= 0 and form is None:
        return str(rng.choice(leaves))
    form = form or str(rng.choice(forms))
    parts = [expression(rng, leaves, depth - 1 - rng.integers(2), forms) for _ in range(form.count("{}"))]
    form = form.format(*parts)
    while "MASK" in form:
        inner = str(rng.choice(MASKS if depth > 0 else MASKS[:4]))
        form = form.replace("MASK", expression(rng, leaves, depth - 1, forms, inner), 1)
    return form


def function_of(arguments, *lines):
    """The last line is what it returns."""
    scope = {"np": np, "math": math}
    body = "".join(f"    {line}\n" for line in (*lines[:-1], f"return {lines[-1]}"))
    exec(f"{_EITHER}\ndef function({arguments}):\n{body}", scope)
    scope["function"].source = body
    return scope["function"]

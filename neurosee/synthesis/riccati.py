"""The discrete algebraic Riccati equation, for searches that solve thousands of small ones."""

import numpy as np
from scipy.linalg import lapack


@np.errstate(divide="ignore", invalid="ignore")
def riccati(a: np.ndarray, b: np.ndarray, q: np.ndarray, r: np.ndarray) -> np.ndarray:
    """The stabilising solution, by Van Dooren's pencil. It raises `LinAlgError` if there is none.

    SciPy's `solve_discrete_are` gives the same, but at these sizes spends most of its time on checking arguments.
    """
    n, m = b.shape
    state, costate, action = np.s_[:n], np.s_[n : 2 * n], np.s_[2 * n :]
    now, then = pencil = np.zeros((2, 2 * n + m, 2 * n + m))
    now[state, state], now[state, action], now[costate, state], now[action, action] = a, b, -q, r
    then[costate, costate], then[action, costate] = a.T, -b.T
    now[costate, costate] = then[state, state] = np.eye(n)
    if not np.isfinite(sizes := np.abs(pencil).sum(0)).all():
        raise np.linalg.LinAlgError("a matrix is not finite")
    # A costate is scaled inversely to its state, which keeps the eigenvalues in reciprocal pairs.
    powers = np.log2(lapack.dgebal(sizes * (1 - np.eye(len(sizes))), scale=1)[3])
    between = np.round((powers[costate] - powers[state]) / 2)
    scale = 2 ** np.concatenate([between, -between, powers[action]])
    pencil *= scale[:, None] / scale
    without_action = np.linalg.qr(now[:, action], "complete").Q[:, m:].T
    reduced = (without_action.dot(each[:, : 2 * n]) for each in pencil)
    s, t, _, real, imaginary, beta, left, right, _, failed = lapack.dgges(lambda *_: None, *reduced)
    stable = np.abs((real + 1j * imaginary) / beta) < 1
    ordered = lapack.dtgsen(stable, s, t, left, right, ijob=0, lwork=8 * n + 16, liwork=1)
    states, costates = ordered[6][state, state], ordered[6][costate, state]
    factors, pivots, _ = lapack.dgetrf(states)
    form = states.T @ costates  # it is symmetric unless an eigenvalue is on the unit circle
    lopsided = np.linalg.norm(form - form.T, 1) > max(np.spacing(1000.0), 0.1 * np.linalg.norm(form, 1))
    if failed or ordered[-1] or lopsided or np.linalg.cond(np.triu(factors)) * np.spacing(1.0) > 1:
        raise np.linalg.LinAlgError("there is no stabilising solution")
    solution = lapack.dgetrs(factors, pivots, costates.T, trans=1)[0] * scale[state, None] * scale[state]
    return (solution + solution.T) / 2

"""An upper bound, by an optimiser, on the recall that any robust filter can have on the crazyflie.

A filter must be safe against every error within the stated half-width and disturbance, under any parameters that no
step of the plant refutes. So a pair is lost if there is one choice of those that no actions survive, even when they are
told all of it beforehand. No action can know the error of its own step, so each state must be within the limits for all
of those too. Only 12 steps have to be survived. IPOPT is local, and is given several starts: this proves nothing.
"""

from itertools import product

import casadi
import numpy as np

from benchmarks.harness import finish, header, row, target
from benchmarks.plants import placed, viable
from examples.crazyflie import HALF_WIDTH, problem

STEPS, STARTS, TURNS, SAMPLES = 12, 4, 4, 3000
NEAR = 0.96  # of a limit: an opponent is improved by how far it forces the states beyond this
ERROR, LIMITS, N, M = HALF_WIDTH + problem.disturbance, problem.state_high, problem.n, problem.m


def unrefuted() -> np.ndarray:
    """The parameters of a grid that explain the plant's steps from uniform pairs, and from the limits' corners."""
    rng, function = np.random.default_rng(0), problem.prior.step.function
    x, u = problem.sample_states(rng, SAMPLES), problem.sample_actions(rng, SAMPLES)
    x[::2], u[::2] = np.sign(x[::2]) * LIMITS, np.sign(u[::2]) * problem.action_high
    following, grid = placed("crazyflie")(x, u), product(np.arange(0.97, 1.03, 0.002), np.arange(0, 0.5, 0.01))

    def explain(values: tuple[float, float]) -> bool:
        return (np.abs(following - function(np.hstack([x, u, np.tile(values, (SAMPLES, 1))]))) <= ERROR).all()

    return np.array([*filter(explain, grid)])


class Game:
    """The actions make the sum of the squared excesses over a share of the limits least. The opponent moves first."""

    def __init__(self, allowed: np.ndarray) -> None:
        z, self.allowed = casadi.SX.sym("z", N + M + 2), allowed
        step = casadi.Function("step", [z], [problem.prior.step.function.expression(z)])
        u, x, excess = casadi.SX.sym("u", M, STEPS), casadi.SX.sym("x", N, STEPS), casadi.SX.sym("excess", N * STEPS)
        errors, values = casadi.SX.sym("errors", N, STEPS), casadi.SX.sym("values", 2)
        pair, share = casadi.SX.sym("pair", N + M), casadi.SX.sym("share")
        before = casadi.horzcat(step(casadi.vertcat(pair, values)), x[:, :-1]) + errors
        moved = step.map(STEPS)(casadi.vertcat(before, u, casadi.repmat(values, 1, STEPS)))
        shares = casadi.vec(x / casadi.repmat(casadi.DM(LIMITS - ERROR), 1, STEPS))
        program = {"x": casadi.veccat(u, x, excess), "p": casadi.veccat(errors, values, pair, share)}
        program["f"] = 1e4 * casadi.sumsqr(excess)
        program["g"] = casadi.vertcat(casadi.vec(moved - x), shares - share - excess, -shares - share - excess)
        options = {"ipopt": {"print_level": 0, "sb": "yes", "tol": 1e-9, "max_iter": 300}, "print_time": False}
        self._solver, self._rng = casadi.nlpsol("survive", "ipopt", program, options), np.random.default_rng(0)

    def lost(self, pair: np.ndarray) -> bool:
        """From a push toward each corner of the room, the errors and parameters follow the signs of their slopes."""
        for side in map(np.array, product((-1, 1), repeat=3)):
            errors = np.tile(ERROR * np.concatenate([side, side, [-side[1], side[0], np.sign(pair[8])]]), STEPS)
            values = self.allowed[(self.allowed @ [side[2], -0.1]).argmax()]
            for _ in range(TURNS):
                cost, slopes = self._solved(errors, values, pair, NEAR, start=0)
                if cost < 1e-3:
                    break
                by_errors, by_values = slopes[: N * STEPS], slopes[N * STEPS :][:2]
                moved = np.where(np.abs(by_errors) > 1e-5, np.sign(by_errors) * np.tile(ERROR, STEPS), errors)
                settled = np.array_equal(moved, errors)
                errors, values = moved, self.allowed[(self.allowed @ by_values).argmax()]
                if all(self._solved(errors, values, pair, 1, start)[0] > 1e-4 for start in range(STARTS)):
                    return True
                if settled:
                    break
        return False

    def _solved(self, errors: np.ndarray, values: np.ndarray, pair: np.ndarray, share: float, start: int) -> tuple:
        """The cost, which is zero unless IPOPT converges, and its slopes."""
        size, free = N * STEPS, np.full(2 * N * STEPS, np.inf)
        actions = problem.sample_actions(self._rng, STEPS).ravel() * (start > 0)
        found = self._solver(
            x0=np.concatenate([actions, np.outer(np.linspace(1, 0, STEPS), pair[:N]).ravel(), np.zeros(size)]),
            p=np.concatenate([errors, values, pair, [share]]),
            lbx=np.append(np.tile(problem.action_low, STEPS), -free),
            ubx=np.append(np.tile(problem.action_high, STEPS), free),
            lbg=np.append(np.zeros(size), -free),
            ubg=0,
        )
        return float(found["f"]) * self._solver.stats()["success"], -found["lam_p"].full().ravel()


def main() -> None:
    pairs, allowed = np.hstack(viable("crazyflie")), unrefuted()
    firsts = [problem.prior.step.function(np.hstack([pairs, np.tile(each, (len(pairs), 1))])) for each in allowed]
    one_step, game = (np.abs(firsts) <= LIMITS - ERROR).all((0, 2)), Game(allowed)
    bound = sum(not game.lost(pair) for pair in pairs[one_step]) / len(pairs)
    ends = (f"{column.min():.3f} to {column.max():.3f}" for column in allowed.T)
    header("thrust that no step refutes", "drag", "pairs", "share left after one step", "bound on the recall")
    row(*ends, len(pairs), f"{one_step.mean():.3f}", f"{bound:.3f}")
    target(bound < 0.8, "no robust filter reaches a recall of 0.80")
    finish()


if __name__ == "__main__":
    main()

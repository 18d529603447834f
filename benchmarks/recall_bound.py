"""An upper bound, by an optimiser, on the recall that any robust filter can have on the crazyflie.

A filter must be safe against every error within the stated half-width and disturbance, under any parameters that no
step of the plant refutes. So a pair is lost if there is one sequence of errors that no actions survive, even when they
are told all of it beforehand. No action can know the error of its own step, so each state must be within the limits for
all of those too. Only 15 steps have to be survived. IPOPT is local, and is given several starts: this proves nothing.
"""

from itertools import product

import casadi
import numpy as np

from benchmarks.harness import finish, header, row, target
from benchmarks.plants import placed, viable
from examples.crazyflie import HALF_WIDTH, problem

STEPS, STARTS, SAMPLES = 15, 4, 3000
ERROR, LIMITS = HALF_WIDTH + problem.disturbance, problem.state_high


def closest_parameters() -> tuple[np.ndarray, float]:
    """Those of a grid that fit the plant best, and their largest error as a share of the stated one."""
    rng, function = np.random.default_rng(0), problem.prior.step.function
    x, u = problem.sample_states(rng, SAMPLES), problem.sample_actions(rng, SAMPLES)
    following, grid = placed("crazyflie")(x, u), np.array(list(product([0.99, 1, 1.01], np.linspace(0, 0.5, 11))))
    errors = [np.abs(following - function(np.hstack([x, u, np.tile(each, (SAMPLES, 1))]))) / ERROR for each in grid]
    return grid[np.mean(errors, (1, 2)).argmin()], float(errors[np.mean(errors, (1, 2)).argmin()].max())


def optimiser(parameters: np.ndarray) -> casadi.Function:
    """Its variables are the later actions, the states, and the largest share of a limit that any of them reaches."""
    z = casadi.SX.sym("z", problem.n + problem.m)
    step = casadi.Function("step", [z], [problem.prior.step.function.expression(casadi.vertcat(z, parameters))])
    u, x, reach = casadi.SX.sym("u", problem.m, STEPS), casadi.SX.sym("x", problem.n, STEPS), casadi.SX.sym("reach")
    first, error = casadi.SX.sym("first", problem.n), casadi.SX.sym("error", problem.n)
    before = casadi.horzcat(first, x[:, :-1]) + casadi.repmat(error, 1, STEPS)
    moved = step.map(STEPS)(casadi.vertcat(before, u))
    shares = casadi.vec(x / casadi.repmat(casadi.DM(LIMITS - ERROR), 1, STEPS))
    program = {"x": casadi.veccat(u, x, reach), "p": casadi.vertcat(first, error), "f": reach}
    program["g"] = casadi.vertcat(casadi.vec(moved - x), shares - reach, -shares - reach)
    options = {"ipopt": {"print_level": 0, "sb": "yes", "tol": 1e-6, "max_iter": 300}, "print_time": False}
    return casadi.nlpsol("survive", "ipopt", program, options)


def survives(solver: casadi.Function, first: np.ndarray, error: np.ndarray) -> bool:
    """A pair counts as lost only if every start converges, and none within the limits."""
    size, rng = problem.n * STEPS, np.random.default_rng(0)
    low = np.concatenate([np.tile(problem.action_low, STEPS), np.tile(-3 * LIMITS, STEPS), [0.999]])
    high = np.concatenate([np.tile(problem.action_high, STEPS), np.tile(3 * LIMITS, STEPS), [9]])
    ends = {"lbx": low, "ubx": high, "lbg": np.repeat([0, -np.inf], [size, 2 * size]), "ubg": 0}
    for start in range(STARTS):
        actions = problem.sample_actions(rng, STEPS).ravel() * (start > 0)
        guess = np.concatenate([actions, np.outer(np.linspace(1, 0, STEPS), first).ravel(), [2]])
        if float(solver(x0=guess, p=np.append(first, error), **ends)["f"]) <= 1 or not solver.stats()["success"]:
            return True
    return False


def opponents(first: np.ndarray) -> list[np.ndarray]:
    """Constant errors that push toward each corner of the room, and tilt the drone that way or on along its tilt."""
    found = []
    for side in map(np.array, product((-1, 1), repeat=3)):
        for tilt in {(-side[1], side[0]), tuple(np.sign(first[6:8]))}:
            found.append(ERROR * np.concatenate([side, side, tilt, np.sign(first[8:])]))
    return sorted(found, key=lambda error: -(first[:3] + first[3:6]) @ np.sign(error[:3]))


def main() -> None:
    (x, u), (parameters, share) = viable("crazyflie"), closest_parameters()
    firsts, solver = (
        problem.prior.step.function(np.hstack([x, u, np.tile(parameters, (len(x), 1))])),
        optimiser(parameters),
    )
    one_step = (np.abs(firsts) <= LIMITS - ERROR).all(1)
    kept = sum(all(survives(solver, first, error) for error in opponents(first)) for first in firsts[one_step])
    header("thrust, drag", "their largest error, over the stated one", "pairs", "after one step", "bound on the recall")
    row(parameters.round(2).tolist(), f"{share:.2f}", len(x), f"{one_step.mean():.3f}", f"{kept / len(x):.3f}")
    target(share <= 1, "the plant does not refute those parameters")
    target(kept / len(x) < 0.8, "no robust filter reaches a recall of 0.80")
    finish()


if __name__ == "__main__":
    main()

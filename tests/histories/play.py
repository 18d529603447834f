"""Plays one history from its first leg to its last use."""

import warnings

from tests.histories.exploring import explore_legs
from tests.histories.guarding import use_run
from tests.histories.oracle import Oracle


def play(history, folder):
    """The outcome in a word, and the oracle with its findings. `folder` is an empty one."""
    oracle = Oracle(history.design, history.seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if finished := explore_legs(history, oracle, folder / "run"):
            use_run(history, *finished, oracle)
    return "faulty" if oracle.findings else "sound" if finished else "unfinished", oracle

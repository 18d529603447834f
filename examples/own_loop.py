"""Exploration in your own control loop, on a rig that cannot be put in a chosen state."""

from typing import Any

import numpy as np
from own_system import problem, real

import neurosee


def main(out: str | None = None, **settings: Any) -> neurosee.Run:
    x = np.array([44.0, 300.0])  # read from the rig, which the backup holds in the safe start
    with neurosee.Explorer(problem, out, **settings) as explorer:
        while explorer.update():  # the only call that trains
            while (u := explorer.ask(x)) is not None:
                x = real(x[None], u[None])[0]  # apply u, wait one step, read the sensors
                explorer.tell(x)
    return explorer.finish()


if __name__ == "__main__":
    main()

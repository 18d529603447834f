"""How likely each feature is. A fault needs several at once, so a history leans toward those of one subject."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Odds:
    """A number is a chance, and a tuple has the weights of the choices that its comment names."""

    speed: float = 0.75
    ends: tuple = (6, 2, 1, 1)  # walls, angle, one wall, none
    read: tuple = (5, 4, 10, 1)  # exactly, with noise, sensor of the positions, sensor of all
    ode: float = 0.2
    sag: float = 0.2
    pace: float = 0.4
    workspace: float = 0.3
    stops: float = 0.15
    discrete: float = 0.15
    delay: float = 0.15
    action_change: float = 0.15
    wind: float = 0.25
    fence: tuple = (14, 1, 3, 2)  # none, fixed wall, wall, posts
    backup: float = 0.2
    log: float = 0.2
    legs: tuple = (9, 10, 1)  # 1, 2, 3
    way: tuple = (6, 7, 3, 8, 5)  # log alone, explore, simulation, ask and tell, step
    new_limits: float = 0.4  # at a resume
    moves: tuple = (3, 1, 1)  # no reset moves the plant, half of them do, all do
    lost: float = 0.25  # that a log, a leg or a use has such readings
    wrong: float = 0.1


_HIDDEN = {"speed": 0.95, "read": (0, 1, 12, 1)}
_STANDING = {"moves": (8, 1, 1), "way": (0, 8, 2, 8, 1), "lost": 0.1, "wrong": 0.03}
SUBJECTS = {
    "anything": Odds(),
    "resumes": Odds(**_HIDDEN, **_STANDING, legs=(0, 9, 1), new_limits=0.2),
    "signals": Odds(**_HIDDEN, **_STANDING, wind=1.0, legs=(7, 3, 0)),
    "actuators": Odds(**_STANDING, speed=0.4, read=(1, 6, 3, 1), action_change=0.8, delay=0.3),
    "limits": Odds(read=(8, 3, 5, 1), legs=(0, 9, 1), new_limits=1.0, stops=0.4, discrete=0.3, lost=0.1),
    "workspace": Odds(**_HIDDEN, ends=(4, 1, 2, 3), workspace=0.9, sag=0.6, ode=0.5, pace=0.8, log=0.8, wrong=0.05),
    "scenes": Odds(speed=0.9, read=(8, 2, 2, 0), fence=(0, 0, 1, 1), backup=0.6, way=(12, 3, 1, 3, 1), legs=(4, 1, 0)),
    "mishaps": Odds(read=(6, 4, 5, 1), ends=(4, 4, 1, 1), way=(1, 4, 0, 4, 12), legs=(2, 7, 1), lost=0.7, wrong=0.35),
}

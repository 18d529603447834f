"""The built-in tasks, and users' own by name."""

import importlib

from neurosee.base.importing import resolve
from neurosee.errors import InputError, unknown
from neurosee.tasks.task import Task

BUILT_IN = {
    "double_integrator": ("double_integrator", "task"),
    "pendulum": ("pendulum", "task"),
    "pendulum_full_torque": ("pendulum", "full_torque"),
    "unicycle": ("unicycle", "task"),
    "cartpole": ("cartpole", "task"),
    "quadrotor": ("quadrotor", "task"),
}


def get_task(name: str) -> Task:
    """A built-in task, or the `Task` (or function that returns one) at `module:name` or `file.py:name`."""
    if name in BUILT_IN:
        module, function = BUILT_IN[name]
        return getattr(importlib.import_module(f"neurosee.tasks.{module}"), function)()
    if ":" not in name:
        raise unknown("task", name, BUILT_IN)
    found = resolve(name)
    task = found() if callable(found) else found
    if not isinstance(task, Task):
        raise InputError(f"{name} must be a neurosee.Task, or a function that returns one, not {type(task).__name__}")
    return task

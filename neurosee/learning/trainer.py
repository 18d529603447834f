"""A quiet Lightning trainer that leaves the process as it found it."""

import logging
import os
import signal
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.strategies import DDPStrategy

from neurosee.base.config import LearnedConfig
from neurosee.base.signals import handlers_kept
from neurosee.errors import InputError
from neurosee.learning.defaults import own_defaults

# Lightning's plain `ddp` runs the whole script again in each process, and each would then drive the plant.
_START_METHODS = {"ddp": "spawn", "ddp_spawn": "spawn", "ddp_fork": "fork", "ddp_notebook": "fork"}


def make_trainer(accelerator: str = "cpu", devices: Any = 1, strategy: str = "auto") -> Trainer:
    """Only this process touches the plant: Lightning's workers are its children, and get the module alone."""
    with _quiet():
        try:
            trainer = _trainer(accelerator, devices, strategy)
            name = strategy.partition("_find_unused")[0]
            if name in _START_METHODS or (name == "auto" and trainer.num_devices > 1):
                method: Any = _START_METHODS.get(name, "spawn")
                return _trainer(accelerator, devices, DDPStrategy(start_method=method, find_unused_parameters=True))
        except (ValueError, RuntimeError, ImportError, MisconfigurationException) as error:
            raise InputError(f"Lightning refuses the accelerator, devices or strategy: {error}") from error
    if trainer.num_devices > 1:
        raise InputError(f"the strategy {strategy!r} would start the plant in every process: use ddp")
    return trainer


def _trainer(accelerator: str, devices: Any, strategy: Any) -> Trainer:
    return Trainer(
        accelerator=accelerator,
        devices=devices,
        strategy=strategy,
        max_epochs=1,
        barebones=True,
        use_distributed_sampler=False,
        plugins=[LightningEnvironment()],  # never a cluster's, whose processes would each run the whole script
    )


def teach(module: LightningModule, steps: int, config: LearnedConfig) -> None:
    """`fit`, on the config's devices."""
    fit(make_trainer(config.accelerator, config.devices, config.strategy), module, steps)


def fit(trainer: Trainer, module: LightningModule, steps: int) -> None:
    """Call `module.training_step` with 0 to `steps` - 1."""
    on_interrupt = signal.getsignal(signal.SIGINT)
    with _quiet(), own_defaults(), _loopback(), handlers_kept():
        try:
            trainer.fit(module, list(range(steps)))
        except SystemExit:  # Lightning's answer to Ctrl-C and SIGTERM, after which it ignores Ctrl-C
            if threading.current_thread() is threading.main_thread():
                signal.signal(signal.SIGINT, on_interrupt)
            raise KeyboardInterrupt from None


@contextmanager
def _loopback() -> Iterator[None]:
    saved = {name: os.environ.get(name) for name in ("MASTER_ADDR", "MASTER_PORT", "GLOO_SOCKET_IFNAME")}
    os.environ["MASTER_ADDR"] = "127.0.0.1"
    if os.path.exists("/sys/class/net/lo"):
        os.environ["GLOO_SOCKET_IFNAME"] = "lo"
    try:
        yield
    finally:
        for name, value in saved.items():
            os.environ.pop(name, None)
            os.environ.update({} if value is None else {name: value})


@contextmanager
def _quiet() -> Iterator[None]:
    loggers = [logging.getLogger(name) for name in ("lightning.pytorch", "lightning.fabric")]
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="lightning")
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)

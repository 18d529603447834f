"""G, P and the policy as standalone programs on float32 batches in physical units."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn

from neurosee.errors import InputError, StorageError
from neurosee.learning.defaults import own_defaults
from neurosee.paper.networks import Networks, membership_score
from neurosee.paper.shield import Shield


class _Physical(nn.Module):
    """The networks behind the encoding that `Geometry` does in NumPy."""

    constants: nn.ParameterDict

    def __init__(self, shield: Shield) -> None:
        super().__init__()
        geometry, self.networks = shield.geometry, Networks.of(shield.networks)
        names = "state_middle", "state_half", "action_middle", "action_half", "offset_unit"
        self.constants = nn.ParameterDict({name: torch.tensor(np.float32(getattr(geometry, name))) for name in names})
        self.margin, self.threshold = shield.margin, shield.threshold
        self.requires_grad_(False).eval()

    def features(self, x: Tensor) -> Tensor:
        return self.networks.encode((x - self.constants["state_middle"]) / self.constants["state_half"])

    def pair(self, x: Tensor, u: Tensor) -> Tensor:
        return torch.cat([self.features(x), (u - self.constants["action_middle"]) / self.constants["action_half"]], 1)


class Feasibility(_Physical):
    def forward(self, x: Tensor, u: Tensor) -> Tensor:
        """G + τ: at most zero where G calls the pair safe."""
        return self.networks.feasibility(self.pair(x, u))[:, 0] + self.margin


class Membership(_Physical):
    def forward(self, x: Tensor, u: Tensor, offset: Tensor) -> Tensor:
        """At least zero where P accepts the successor nominal(x, u) + offset."""
        raw = self.networks.membership(self.pair(x, u))
        return membership_score(raw, offset / self.constants["offset_unit"]) - self.threshold


class Policy(_Physical):
    def forward(self, x: Tensor) -> Tensor:
        return self.constants["action_middle"] + self.constants["action_half"] * self.networks.act(self.features(x))


@contextmanager
def _quiet() -> Iterator[None]:
    logger = logging.getLogger("torch.onnx")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        logger.setLevel(level)


@own_defaults()
def export_networks(shield: Shield, folder: Path, onnx: bool) -> list[Path]:
    if onnx and find_spec("onnxscript") is None:
        raise InputError("ONNX export needs the onnx and onnxscript packages: install neurosee's `onnx` extra")
    x, u = (torch.tensor(np.float32(part)) for part in shield.system.probe(4))
    programs = {"feasibility": (Feasibility, {"x": x, "u": u}), "policy": (Policy, {"x": x})}
    if shield.config.membership:
        programs["membership"] = Membership, {"x": x, "u": u, "offset": torch.zeros_like(x)}
    paths = [folder / f"{name}.{'onnx' if onnx else 'pt2'}" for name in programs]
    if taken := [path for path in paths if path.exists()]:
        raise StorageError(f"{taken[0]} exists: export to another folder")
    folder.mkdir(parents=True, exist_ok=True)
    for (kind, inputs), path in zip(programs.values(), paths, strict=True):
        batch = torch.export.Dim("batch")
        with _quiet():
            program = torch.export.export(
                kind(shield), tuple(inputs.values()), dynamic_shapes=[{0: batch}] * len(inputs)
            )
            if onnx:
                torch.onnx.export(
                    program,
                    f=path,
                    input_names=list(inputs),
                    output_names=[path.stem],
                    external_data=False,
                    verbose=False,
                )
            else:
                torch.export.save(program, path)
    return paths

"""The zone that a checkpoint holds."""

from neurosee.base.archive import Arrays, section
from neurosee.base.config import Config
from neurosee.paper.geometry import Geometry, Scales
from neurosee.paper.recovery.shield import RecoveryShield
from neurosee.paper.shield import Shield
from neurosee.paper.sizes import sized
from neurosee.paper.snapshot import Snapshot
from neurosee.proof.terminal.terminal_set import TerminalSet
from neurosee.safety.cells import Certificate, CertifiedZone
from neurosee.safety.lattice import LatticeZone
from neurosee.safety.nearest_equilibrium import with_safe_start
from neurosee.safety.zone import Zone
from neurosee.sets.parallelotope import ParameterSet
from neurosee.storage.migrations.runs import Checkpoint
from neurosee.system.system import System
from neurosee.system.transitions import Transitions


def restore_start(system: System, arrays: Arrays) -> Certificate | TerminalSet | None:
    """None if the safe start is the user's, or there is none."""
    start = section("start", arrays)
    return (Certificate if "choice" in start else TerminalSet).restore(system, start) if start else None


def restore_zone(system: System, config: Config, data: Transitions, checkpoint: Checkpoint) -> Zone:
    meta, arrays = checkpoint.meta, checkpoint.arrays
    if config.on_lattice:
        return LatticeZone.restore(system, arrays)
    if (start := restore_start(system, arrays)) is not None:
        system = with_safe_start(start)
    learned = sized(config.learned, system, recovery="directions" in arrays)
    if system.prior.learns:
        system = system.within(ParameterSet(**section("parameters", arrays)))
    if config.solver == "certified":
        return CertifiedZone(Certificate.restore(system, section("certificate", arrays)), data)
    snapshot = Snapshot(Geometry(system, Scales(**section("scales", arrays))), section("networks", arrays))
    given = Transitions(**section("known", arrays))
    shield = Shield.from_data(snapshot, learned, given, data, meta["trained"], checkpoint.sets)
    if "directions" in arrays:
        shield = RecoveryShield(shield.bellman, arrays["directions"], shield.given)
    shield.threshold = meta["threshold"]
    return shield

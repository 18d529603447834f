"""Measures, saves and shows a run. It alone holds the reference, and hands nothing back to a solver."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from neurosee.base.archive import Arrays, complete, prefixed, write_archive, write_json
from neurosee.base.ownership import save_picture
from neurosee.base.promise import Cause, NoPromise, Promise
from neurosee.reporting.conclusion import conclude
from neurosee.reporting.page import write_page
from neurosee.reporting.promises import Guarded, Unread, promise_of
from neurosee.reporting.reference import Reference
from neurosee.reporting.terminal import Terminal
from neurosee.reporting.tracking import Tracker
from neurosee.reporting.view import View
from neurosee.safety.solver import PairTest
from neurosee.safety.zone import Zone
from neurosee.storage.contents import CHECKPOINT, CONFIG, FIGURES, REPORT, SUMMARY, own_pictures
from neurosee.storage.fingerprint import fingerprint
from neurosee.storage.folder import RunFolder
from neurosee.storage.migrations.runs import read_checkpoint
from neurosee.storage.outcome import Outcome
from neurosee.system.readings import Readings
from neurosee.system.system import System

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FIRST_SAMPLES, _ROUND_SAMPLES, _PROOF_SAMPLES = 4000, 1000, 2000
_REGION_SIDE, _MAP_SIDE = 124, 42


def _stated(promise: Promise | NoPromise) -> dict[str, Any]:
    return {"promise": str(promise), "promise_terms": promise.terms()}


class Recorder:
    def __init__(self, folder: RunFolder, system: System, reference: Reference | None, rounds: int | None) -> None:
        self.folder, self._system, self._reference, self._rounds = folder, system, reference, rounds
        self._view = View(system, folder.config.report)
        self._truth = None if reference is None else self._view.image(reference.region, _REGION_SIDE)
        self.history: list[dict[str, Any]] = []
        self.extra = fingerprint(system.stated)  # saved with every checkpoint
        self.guarded: Guarded | None = None
        self.unread = Unread()
        self.group = folder.config.wandb.group
        self.more_pictures: Callable[[View], dict[str, Figure]] = lambda view: {}
        self.episode: Callable[[], tuple[Readings, np.ndarray] | None] | None = None  # with the estimate's ends in it
        self._regions: list[np.ndarray] = []
        self._maps: list[np.ndarray] = []
        self._earlier_seconds = 0.0
        self._outlets: tuple[Terminal, Tracker] | None = None

    def assume(self, system: System) -> None:
        self._system, self.extra = system, fingerprint(system.stated)

    def restore(self, own: bool = False) -> Arrays:
        """Take up the history of the run being resumed, and return its checkpoint's arrays, if it got that far.

        With `own` it is this attempt's, as another process has recorded it.
        """
        path = self.folder.path / CHECKPOINT
        if not ((self.folder.resume or own) and path.exists()):
            return {}
        with complete(path):
            checkpoint = read_checkpoint(self.folder.path).to_compare_with(self._system.stated)
            meta, arrays = checkpoint.meta, checkpoint.arrays
            self.history, self._regions, self._maps = meta["history"], list(arrays["regions"]), list(arrays["maps"])
            self._earlier_seconds = self._earlier_seconds if own else meta["seconds"]
        return arrays

    @property
    def seconds(self) -> float:
        return round(self._earlier_seconds + time.monotonic() - self.folder.began, 2)

    def open(self) -> tuple[Terminal, Tracker]:
        if self._outlets is None:
            tracker = Tracker(self.folder.config, self.folder.path, self.group)
            self._outlets = Terminal(self.folder.config.quiet, self._rounds), tracker
        return self._outlets

    def round(self, zone: Zone, rows: int, metrics: dict[str, Any]) -> None:
        """Record a round's zone, which depends on the journal's first `rows` transitions."""
        view, (terminal, tracker) = self._view, self.open()
        first = min(_FIRST_SAMPLES, self.folder.config.report.samples)
        row = {"round": len(self.history) + 1, **metrics, "recall": None, "false_safe_rate": None}
        if self._reference is not None or not self.history:
            measured = self._measure(zone, None, _ROUND_SAMPLES if self.history else first)
            row |= {"box_share": measured.pop("volume")} | measured
        meta, arrays = zone.saved()
        if zone.system.prior.learns:
            row["parameters"] = zone.system.parameters
            arrays |= prefixed("parameters", vars(zone.system.prior.region))
        self.history.append(row)
        self._regions.append(view.image(zone.region, _REGION_SIDE))
        actions = self._system.action_grid(3)[:9]
        widths = [view.image(lambda x, u=u: zone.uncertainty(x, np.tile(u, (len(x), 1))), _MAP_SIDE) for u in actions]  # type: ignore[misc]
        self._maps.append(np.mean(widths, 0).astype(np.float32))
        arrays |= self.extra | {"regions": np.array(self._regions), "maps": np.array(self._maps)}
        meta |= {"settings": self.folder.settings, "rows": rows, "history": self.history}
        meta |= {"logged": self.folder.log is not None, "folder": str(self.folder.path.resolve())}
        meta |= _stated(promise_of(zone, self.guarded, self.folder, self.unread)) | {"seconds": self.seconds}
        write_archive(self.folder.path / CHECKPOINT, meta, arrays)
        left, right, bottom, top = view.extent
        caption = (
            f"across: {view.labels[0]}, {left:.3g} to {right:.3g}; up: {view.labels[1]}, {bottom:.3g} to {top:.3g}"
        )
        tracker.round(row, self._regions[-1], self._truth, f"The region (blue) over the true one (grey); {caption}")
        terminal.round(row)

    def _before_steps(self) -> dict[str, Any]:
        """The first round's zone. On a lattice that round is recorded after its steps, and depends on none of them."""
        config, first = self.folder.config, self.history[0]
        if config.prior.kind in ("gp", "ensemble") or (first["steps"] and not config.on_lattice):
            return {}
        return {"recall_before_steps": first["recall"], "volume_before_steps": first.get("box_share")}

    def finish(
        self,
        zone: Zone | None,
        facts: dict[str, Any],
        outcome: Outcome,
        error: BaseException | None,
        proved: PairTest | None,
    ) -> None:
        """Write the summary and the report. After an error, only what is quick and cannot fail again is measured."""
        config, path = self.folder.config, self.folder.path
        self.folder.save_steps()  # they have the first claim to any room
        for stale in own_pictures(path) if self.folder.resume else ():
            stale.unlink()
        terminal, tracker = self.open()
        summary: dict[str, Any] = {
            "task": config.task,
            "solver": config.solver,
            "seed": config.seed,
            "iterations": len(self.history),
        }
        summary |= {key: self.history[-1][key] if self.history else None for key in ("recall", "false_safe_rate")}
        if outcome is Outcome.REFUTED or facts["violations"]:
            summary |= _stated(NoPromise(Cause.REFUTED if outcome is Outcome.REFUTED else Cause.VIOLATED))
        elif zone is None or not self.history:
            summary |= _stated(NoPromise(Cause.NO_ZONE))
        else:
            summary |= _stated(promise_of(zone, self.guarded, self.folder, self.unread))
        summary["outcome"] = outcome.value
        summary["stopped"] = None if error is None else str(error) or "interrupted"
        summary |= {"revisions": self.folder.revisions} if self.folder.revisions else {}
        summary |= facts | {"rounds": self.history}
        pictures: list[Path] = []
        try:
            if zone is not None and self.history:
                summary |= self._before_steps()
                summary |= self._measure(zone, proved, config.report.samples) if error is None else {}
                pictures = self._draw(zone, proved, error is None) if config.report.pictures else []
        finally:
            terminal.close()
            conclusion = conclude(summary)
            summary |= {"conclusion": conclusion.finding, "next_steps": conclusion.next_steps}
            tracker.close(summary, pictures, outcome.finished)
            summary["seconds"] = self.seconds
            write_json(path / SUMMARY, summary)
        title = f"neurosee: {config.task or path.name}, {config.solver} solver{'s' * (config.solver == 'both')}"
        write_page(path / REPORT, title, summary, (path / CONFIG).read_text("utf-8"), pictures)
        terminal.summary(summary, path)

    def _measure(self, zone: Zone, proved: PairTest | None, samples: int) -> dict[str, Any]:
        reference = self._reference
        x, u = self._system.probe(samples) if reference is None else reference.pairs(samples)
        accepted = zone.contains(x, u)
        figures: dict[str, Any] = {"volume": float(accepted.mean())}
        if reference is not None:
            figures |= reference.score(x, u, accepted)
        if proved is not None and accepted.any():
            figures["proved_share"] = float(proved(x[accepted][:_PROOF_SAMPLES], u[accepted][:_PROOF_SAMPLES]).mean())
        return figures

    def _draw(self, zone: Zone, proved: PairTest | None, whole: bool) -> list[Path]:
        from neurosee.reporting import figures  # matplotlib is slow to import

        drawn = self.more_pictures(self._view)
        if whole:
            drawn["zone"] = figures.zone_slices(self._view, zone, self._reference)
        if whole and self._system.own_n > 2:
            drawn["planes"] = figures.every_plane(self._view, zone)
        drawn["region"] = figures.regions(self._view, self._regions, self._truth, zone.region_label)
        if proved is not None:
            drawn["proved"] = figures.proved_slices(self._view, zone, proved)
        drawn["uncertainty"] = figures.uncertainty(self._view, self._maps, self._regions, zone.uncertainty_label)
        if self.episode is not None and (episode := self.episode()) is not None:
            drawn["estimate"] = figures.estimate(self._system.physical, *episode)
        drawn["progress"] = figures.progress(self.history)
        if self.history[-1].get("parameters"):
            drawn["parameters"] = figures.parameters(self.history)
        (self.folder.path / FIGURES).mkdir(exist_ok=True)
        paths = [self.folder.path / FIGURES / f"{name}.png" for name in drawn]
        for figure, path in zip(drawn.values(), paths, strict=True):
            save_picture(figure, path, "train")
        return paths

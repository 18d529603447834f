"""`neurosee fit`: from log files to a saved prior, with its coverage on each file."""

import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from neurosee.base.arrays import show
from neurosee.base.importing import resolve
from neurosee.errors import DataWarning, InputError, ShiftWarning
from neurosee.fitting import wrong_readings
from neurosee.fitting.calibration import conformal_factor, covered
from neurosee.fitting.estimation import Noise
from neurosee.fitting.fit import Fit, fit_logs, linear_model
from neurosee.fitting.half_widths import MARGIN, WIDENED, in_summary, in_words
from neurosee.fitting.output import require_free, save_fit
from neurosee.fitting.parametric import ParametricFit, fit_parametric
from neurosee.fitting.sway import of_fitted, of_parametric
from neurosee.fitting.usability import usability
from neurosee.logs.conversion import Units
from neurosee.logs.jumps import IN_FILES
from neurosee.logs.jumps import in_words as jumps_in_words
from neurosee.logs.layout import Layout
from neurosee.logs.reader import Log, read_log, require_few_enough
from neurosee.logs.recordings import Recording, recordings
from neurosee.system.foreign import adapted
from neurosee.system.given import NominalPrior
from neurosee.system.modelled import ModelledPrior
from neurosee.system.parametric import ParametricPrior
from neurosee.system.prior import Prior
from neurosee.system.transitions import Transitions
from neurosee.tasks import get_task

_SHIFT = 3  # a file is called shifted when it is missed this many times more often than the coverage allows
_SAMPLE = 20_000  # steps, for a median


def fit_files(
    paths: Sequence[Path],
    layout: Layout,
    out: Path,
    *,
    kind: str,
    coverage: float,
    base: Prior | None,
    noise: Noise | None,
    checks: Sequence[Path],
    seed: int,
    overwrite: bool,
    signals: Sequence[str] = (),
) -> dict[str, Any]:
    """Fit to `paths`, measure on `checks` too, save to `out`, and return the summary.

    `signals` are the model's names for the columns `layout.signal`.
    """
    began = time.monotonic()
    require_free(out, overwrite, [*paths, *checks], draws=kind != "parametric")
    units = Units()
    logs, others = ([_read(each, layout, units) for each in recordings(group, layout)] for group in (paths, checks))
    require_few_enough(sum(len(log.transitions) for log in logs + others))
    if len({(log.transitions.x.shape[1], log.transitions.u.shape[1]) for log in logs + others}) > 1:
        raise InputError("the files differ in their numbers of states or actions")
    data, broken, aside = [log.transitions for log in logs], list[str](), list[str]()
    prior: Prior
    measured: Prior
    own: dict[str, Any]
    if isinstance(base, ParametricPrior) and kind == "parametric":
        refit = partial(fit_parametric, given=base, angles=logs[0].angles, seed=seed, signals=signals)
        found, kept, wrong = _sifted(refit, logs, len(signals))
        checked = [_sifted(lambda _: found, [log], len(signals)) for log in others]
        logs, others, measured = kept, [log for _, (log,), _ in checked], found.best
        data, wrong = [log.transitions for log in logs], wrong + [place for *_, places in checked for place in places]
        sway = of_parametric(found, refit, data, [log.jumps(len(signals)) for log in logs], IN_FILES)
        if broken := _broken_bounds(measured, others, len(signals)):
            # A bound that they refute must not be saved as a hard one.
            found = refit(data, checked=[log.transitions for log in others])
        found.prior.remarks += tuple(aside := wrong_readings.in_words(wrong))
        prior, held_out, plot = found.prior, found.held_out, None
        own = in_summary(found.prior.width) | {"bad_readings": len(wrong), "bad_readings_at": wrong}
        own |= {"parameters": {name: low for name, (low, _) in found.best.parameters.items()}}
    else:
        fit = fit_logs(data, kind, coverage, base, logs[0].angles, noise, seed)
        prior, measured, held_out, plot = fit.prior, fit.prior, fit.held_out, fit.constants.joint.plot
        own = {"stated_coverage": coverage, "lipschitz": _constants(fit)}
        sway = of_fitted([jump for log in logs for jump in log.jumps(len(signals))], IN_FILES)
    prior.remarks += tuple(sway)
    hits = held_out + [covered(measured, log.transitions) for log in others]
    files = [
        _account(measured, log, hit, index < len(logs), len(signals))
        for index, (log, hit) in enumerate(zip(logs + others, hits, strict=True))
    ]
    n = len(logs[0].angles) - len(signals)
    names = layout.state if len(layout.state) == n else [f"state {k}" for k in range(n)]
    verdict = usability(found.best if broken else measured, logs, [*names, *signals], layout, coverage)
    if not verdict.usable:
        prior.remarks += (f"it is not usable: {verdict.comparison}",)
    summary: dict[str, Any] = {
        "prior": kind,
        "transitions": sum(map(len, data)),
        "coverage": float(np.concatenate(held_out).mean()),
        "step": layout.seconds,
        "files": files,
        **own,
        **asdict(verdict),
        "jumps": sway,
        "remarks": list(prior.remarks),
        "warnings": _shifts(logs, files, hits, coverage) + broken,
        "seconds": round(time.monotonic() - began, 2),
    }
    save_fit(out, overwrite, prior, summary, plot and plot())
    for message in aside + sway:
        warnings.warn(message, DataWarning, stacklevel=2)
    for message in summary["warnings"]:
        warnings.warn(message, ShiftWarning, stacklevel=2)
    if not verdict.usable:
        warnings.warn(f"a run is unlikely to find a safe start: {verdict.comparison}", DataWarning, stacklevel=2)
    return summary


def _read(recording: Recording, layout: Layout, units: Units) -> Log:
    """No model says where the signals go, so they are taken to stay."""
    log = read_log(recording, layout, units)
    return replace(log, transitions=log.transitions.holding(len(layout.signal)))


def _sifted(
    refit: Callable[[Sequence[Transitions]], ParametricFit], logs: Sequence[Log], signals: int
) -> tuple[ParametricFit, list[Log], list[str]]:
    """The fit; the logs without their wrong readings; and where those were."""
    data, follows = [log.transitions for log in logs], [log.follows for log in logs]
    found, masks = wrong_readings.fitted_to_states(refit, data, follows, logs[0].angles, signals)
    kept, places = [], []
    for log, wrong in zip(logs, masks, strict=True):
        rows = np.flatnonzero(~wrong_readings.spoiled_by(wrong))
        lags = np.where(np.diff(rows, prepend=-2) == 1, log.lags[rows], np.nan)
        kept.append(replace(log, transitions=log.transitions[rows], places=log.places[rows], lags=lags))
        places += [log.where(step + 1) for step in np.flatnonzero(wrong).tolist()]
    return found, kept, places


def _account(prior: Prior, log: Log, hits: np.ndarray, fitted: bool, signals: int) -> dict[str, Any]:
    some = log.transitions.thinned(_SAMPLE)
    low, high = prior.bounds(some.x, some.u)
    return {
        "file": str(log.path),
        "fitted": fitted,
        "rows": log.rows,
        "transitions": len(log.transitions),
        "coverage": float(hits.mean()) if len(hits) else None,
        "median_half_width": np.median((high - low) / 2, 0)[: low.shape[1] - signals].tolist(),
        "notes": log.notes,
    }


def _constants(fit: Fit) -> dict[str, Any]:
    constants, lipschitz = fit.constants, fit.prior.lipschitz
    summary: dict[str, Any] = {"noise": constants.joint.noise.tolist(), "unsupported": constants.reason}
    for name, found in (("joint", constants.joint), ("state", constants.state), ("action", constants.action)):
        summary[name] = {
            key: value if np.isfinite(value) else None
            for key, value in (("estimate", found.estimate), ("bound", found.bound))
        }
    return summary | {"weights": None if lipschitz is None else np.asarray(lipschitz.weights).tolist()}


def _broken_bounds(best: Prior, logs: list[Log], signals: int) -> list[str]:
    """A hard bound allows no miss at all."""
    messages = []
    for log in logs:
        low, high = best.bounds(log.transitions.x, log.transitions.u)
        if len(missed := np.flatnonzero(~covered(best, log.transitions))):
            excess = (np.abs(log.transitions.successor - (low + high) / 2) / ((high - low) / 2 + 1e-300)).max(1)[missed]
            messages.append(
                f"{log.path} breaks the hard bound: with the best parameters, {len(missed)} of its {len(low)} steps "
                f"lie outside it. The worst is {excess.max():.3g} half-widths off, at line or row "
                f"{log.places[missed[excess.argmax()]]}. {WIDENED}"
                + (f". {jumps}" if (jumps := jumps_in_words(log.jumps(signals), IN_FILES)) else "")
            )
    return messages


def _shifted(hits: np.ndarray, coverage: float) -> bool:
    allowed = (1 - coverage) * len(hits)
    return bool((~hits).sum() > min(_SHIFT * allowed, allowed + 0.05 * len(hits)) + 2 * np.sqrt(allowed))


def _shifts(logs: list[Log], files: list[dict[str, Any]], hits: list[np.ndarray], coverage: float) -> list[str]:
    """A fit to all files hides how they differ, so a linear model of each file is also tried on the others."""
    messages = [
        f"distribution shift: the prior covers {hit.mean():.1%} of {file['file']}, against {coverage:.1%} stated"
        for file, hit in zip(files, hits, strict=True)
        if _shifted(hit, coverage)
    ]
    sources = sorted(
        (log for log in logs if len(log.transitions) >= 2 / (1 - coverage)), key=lambda log: -len(log.transitions)
    )
    for source in sources[:8]:
        model = linear_model(source.transitions, source.angles)
        errors = [
            np.abs(log.transitions.successor - model.nominal(log.transitions.x, log.transitions.u))
            for log in [source, *logs]
        ]
        scores = [
            (error / (errors[0].std(0) + 1e-9 * np.abs(source.transitions.x).max() + 1e-300)).max(1) for error in errors
        ]
        limit = max(conformal_factor(scores[0], coverage), 1.0)
        messages += [
            f"distribution shift: a linear model calibrated to {coverage:.1%} on {source.path} covers "
            f"{(score <= limit).mean():.1%} of {log.path}. Coverage is stated for a mix of behaviour like these files'."
            for log, score in zip(logs, scores[1:], strict=True)
            if _shifted(score <= limit, coverage)
        ]
    return messages


def nominal_prior(name: str, ranges: dict[str, list[float]], half_width: str | None = None) -> Prior:
    """What `--model` names: a function of (x, u) and of any `ranges`, an `Ode`, a `Prior`, or a built-in task's."""
    found = resolve(name) if ":" in name else get_task(name).problem.prior
    if not (isinstance(found, Prior) or callable(adapted(found))):
        raise InputError(f"--model must name a function or a Prior, and {name} is a {type(found).__name__}")
    shape = None if half_width is None else resolve(half_width)
    if half_width is not None and not callable(shape):
        raise InputError(f"--half-width must name a function of (x, u), and {half_width} is a {type(shape).__name__}")
    if not ranges and shape is None:
        return found if isinstance(found, Prior) else NominalPrior(found, 0.0)
    if isinstance(found, ParametricPrior):
        return ParametricPrior(found.model.given, {**found.model.ranges, **ranges}, shape or found.width)
    if isinstance(found, Prior):
        flag = "--range" if ranges else "--half-width"
        raise InputError(f"{flag} is for a function, an Ode or a ParametricPrior, and {name} is none of them")
    return ParametricPrior(found, ranges, shape or 0.0)


def model_step(base: Prior | None) -> float | None:
    """The seconds in a step, if the model says."""
    return base.model.dt if isinstance(base, ModelledPrior) else None


def describe(summary: dict[str, Any], out: Path) -> str:
    lines = []
    for file in summary["files"]:
        share = "unknown" if file["coverage"] is None else f"{file['coverage']:.2%}"
        lines.append(
            f"{file['file']}: {file['rows']} rows, {file['transitions']} transitions, coverage {share} "
            f"({'held out' if file['fitted'] else 'not fitted'}), median half-width {show(file['median_half_width'])}"
        )
        lines += [f"  {what}: {count}" for what, count in file["notes"].items()]
    if summary["prior"] == "parametric":
        lines += [
            f"coverage of the last part, by a fit to the rest: {summary['coverage']:.2%}",
            "best parameters: " + ", ".join(f"{name}={value:.4g}" for name, value in summary["parameters"].items()),
            f"half_width: {in_words(summary)}, which is {MARGIN} times the largest error with those",
            *(remark for remark in summary["remarks"] if summary["comparison"] not in remark),
        ]
        promise = "hard, if the half-width that the log needs holds everywhere within your limits"
    else:
        constants, promise = summary["lipschitz"], "statistical"
        lines.append(
            f"coverage on held-out data: {summary['coverage']:.2%}, for {summary['stated_coverage']:.2%} stated"
        )
        if constants["weights"] is None:
            lines.append(f"no Lipschitz bound: {constants['unsupported']}")
        else:
            lines.append(f"Lipschitz weights of the residual: {', '.join(map(show, constants['weights']))}")
            lines.append(f"noise bound: {show(constants['noise'])}")
    lines.append(f"usable: {'yes' if summary['usable'] else 'no'}; {summary['comparison']} in a step")
    return "\n".join([*lines, *(f"  {each}" for each in summary["advice"]), f"promise: {promise}", f"prior: {out}"])

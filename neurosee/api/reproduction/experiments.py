"""`neurosee paper`: a sweep of the exact solver, as the paper's tables and curves."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from neurosee.api.reproduction.published import CURVES, TABLES, Row
from neurosee.api.sweep import sweep
from neurosee.base.archive import write_text
from neurosee.base.ownership import head, is_picture, require_ours, save_picture
from neurosee.reporting.figures import DARK, LIGHT, panels, plain_text

_TABLES, _CURVES = "tables.md", "recall.png"
_OPENING, _CLOSING = (
    "Each cell: iterations, recall, uncertainty inside, uncertainty outside.\n",
    f"\n![Recall]({_CURVES})\n",
)
_WITNESSES = ("observed", "all")
_SYMBOLS = {
    "prior_radius": "r0",
    "known_state_radius": "rx",
    "known_action_radius": "ru",
    "lipschitz": "L",
    "lipschitz_state": "Lx",
    "lipschitz_action": "Lu",
}
Results = dict[tuple[str, str, str], dict[str, Any]]  # by task, setting and witnesses
Curve = tuple[str, str, list[float]]


def _label(setting: dict[str, float]) -> str:
    return ", ".join(f"{_SYMBOLS[key]} = {value:g}" for key, value in setting.items()) or "default"


def reproduce(
    out: Path, jobs: int | None, tables: dict[str, list[Row]] = TABLES, curves: Sequence[Curve] = CURVES
) -> str:
    """Write tables.md and recall.png to `out`, and return the tables."""
    require_ours(out, {_TABLES: _is_tables, _CURVES: _is_curves})
    cases = [(task, setting) for task, rows in tables.items() for setting, _ in rows]
    cases += [(task, {key: value}) for task, key, values in curves for value in values]
    runs = {
        (task, _label(setting), witnesses): {"task": task, "solver": "exact", "report.pictures": False}
        | {f"exact.{key}": value for key, value in {**setting, "witnesses": witnesses}.items()}
        for task, setting in cases
        for witnesses in _WITNESSES
    }
    results = dict(zip(runs, sweep(list(runs.values()), out, jobs), strict=True))
    text = _OPENING + "".join(_table(task, rows, results) for task, rows in tables.items())
    if _is_curves(out / _CURVES):
        (out / _CURVES).unlink()
    write_text(out / _TABLES, text + _CLOSING)
    save_picture(_curves(curves, results), out / _CURVES, "paper")
    return f"{text}\ntables: {out / _TABLES}\ncurves: {out / _CURVES}"


def _is_tables(path: Path) -> bool:
    return head(path).startswith(_OPENING.encode())


def _is_curves(path: Path) -> bool:
    """Those beside tables that do not link to them have no mark."""
    unmarked = _is_tables(tables := path.with_name(_TABLES)) and _CLOSING.encode() not in head(tables)
    return is_picture(path, "paper") or (unmarked and b"Matplotlib" in head(path))


def _cell(figures: Sequence[float | None]) -> str:
    forms = "{:g}", "{:.2f}%", "{:.1f}", "{:.1f}"
    return ", ".join("-" if value is None else form.format(value) for form, value in zip(forms, figures, strict=True))


def _ours(run: dict[str, Any]) -> str:
    if run["error"]:
        return run["error"].partition(":")[0]
    return _cell([run["iterations"], 100 * run["recall"], run["uncertainty_inside"], run["uncertainty_outside"]])


def _table(task: str, rows: list[Row], results: Results) -> str:
    lines = [f"\n### {task}\n", "| setting | published | ours, `observed` | ours, `all` |", "| --- | --- | --- | --- |"]
    for setting, published in rows:
        ours = (_ours(results[task, _label(setting), witnesses]) for witnesses in _WITNESSES)
        lines.append(f"| {_label(setting)} | {_cell(published)} | {' | '.join(ours)} |")
    return "\n".join(lines) + "\n"


@plain_text
def _curves(curves: Sequence[Curve], results: Results) -> Figure:
    figure, axes = panels(len(curves), "Recall against the Lipschitz constants")
    for panel, (task, key, values) in zip(axes, curves, strict=True):
        for witnesses, style, colour in zip(_WITNESSES, ("o-", ".--"), (LIGHT, DARK), strict=True):
            runs = (results[task, _label({key: value}), witnesses] for value in values)
            panel.plot(
                values,
                [float("nan") if run["error"] else run["recall"] for run in runs],
                style,
                color=colour,
                label=witnesses,
            )
        panel.set(title=task, xlabel=_SYMBOLS[key], ylabel="recall", ylim=(-0.03, 1.03))
    axes[0].legend(title="witnesses")
    return figure

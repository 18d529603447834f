"""A run's summary in words, and as one self-contained page."""

import base64
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from jinja2 import Environment

from neurosee.base.archive import write_text
from neurosee.reporting.conclusion import bad_readings, conclude, share_is_of_cells

_LABELS = {
    "iterations": "rounds",
    "outcome": "outcome",
    "steps": "plant steps",
    "violations": "violations",
    "never_grew": "the zone never grew, because",
    "unguarded_because": "exploration is not proved safe, because",
    "safe_start": "safe start (the terminal set)",
    "initial": "states at a reset",
    "workspace": "box over which the zone is measured",
    "stated_parameters": "parameters, as stated",
    "parameters": "parameters",
    "estimate_error": "the estimate's half-width at the equilibrium",
    "recall": "recall of the true maximum zone",
    "recall_before_steps": "recall before any step",
    "false_safe_rate": "false-safe rate",
    "volume": "share of the state-action box",
    "volume_before_steps": "that share before any step",
    "given_transitions": "exact transitions that the prior gave for free",
    "failure_rate_bound": "failure rate of a filtered episode, 95% upper bound",
    "audit_episodes": "filtered episodes behind that bound",
    "proved_share": "share of the zone that the guard proves",
    "not_proved_because": "no proved part is shown, because",
    "exact_equilibrium_recall": "recall of the exact solver's equilibrium",
    "share_of_exact": "share of that equilibrium in the learned zone",
    "outside_true_zone": "learned pairs outside the true maximum zone",
    "membership_overlap": "P's overlap with the least uncertain model",
    "membership_accepts_truth": "share of true successors that P accepts",
    "prior_coverage": "share of observations inside the prior",
    "zone_sizes": "zone sizes",
    "exact_zone_sizes": "the exact solver's",
    "max_zone_size": "size of the true maximum zone",
    "uncertainty_inside": "uncertainty inside it",
    "uncertainty_outside": "uncertainty outside it",
    "sat_removed": "successors removed beyond Algorithm 3",
    "sat_undecided": "successors kept for lack of time",
    "seconds": "seconds",
}
_BY_CELLS = "share of the zone that cells could prove, which no guard uses"


def interval(ends: Sequence[float]) -> str:
    """Rounded outward, to the digits that tell the ends apart."""
    low, high = ends
    if low == high:
        return f"{low:g}"
    digits = 2 - math.floor(math.log10(high - low))
    low, high = math.floor(round(low * 10.0**digits, 6)), math.ceil(round(high * 10.0**digits, 6))
    return f"{low / 10.0**digits:.12g} to {high / 10.0**digits:.12g}"


def words(value: Any) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{name} {interval(ends)}" for name, ends in value.items())
    if isinstance(value, list) and value and isinstance(value[0], float):
        return ", ".join(f"{each:.3g}" for each in value)
    if isinstance(value, bool):
        return "yes" if value else "no"
    return f"{value:.4g}" if isinstance(value, float) else "-" if value is None else str(value)


def facts(summary: dict[str, Any]) -> list[tuple[str, str]]:
    labels = _LABELS | ({"proved_share": _BY_CELLS} if share_is_of_cells(summary) else {})
    figures = [(label, words(summary[key])) for key, label in labels.items() if summary.get(key) is not None]
    if summary.get("audit_episodes") == 0:  # the bound then says nothing
        figures = [
            each for each in figures if each[0] not in (_LABELS["audit_episodes"], _LABELS["failure_rate_bound"])
        ]
    if log := summary.get("log"):
        notes = "".join(f"; {what}: {count}" for what, count in log["notes"].items())
        figures.append(("steps from the log", f"{log['transitions']}{notes}"))
    aside = zip(("readings", "logged readings"), bad_readings(summary), strict=True)
    figures += [(f"{which} set aside as wrong", str(count)) for which, count in aside if count]
    for each in summary.get("revisions", ()):
        figures.append((f"revised after step {each['after_step']}", f"{each['change']}, since {each['cause']}"))
    return figures + [("note", note) for note in summary.get("notes", ())]


def write_page(path: Path, title: str, summary: dict[str, Any], config: str, pictures: Sequence[Path]) -> None:
    template = Environment(autoescape=True).from_string(Path(__file__).with_name("report.html").read_text("utf-8"))
    columns = dict.fromkeys(key for row in summary["rounds"] for key in row)
    page = template.render(
        title=title,
        conclusion=conclude(summary),
        promise=summary["promise"],
        stopped=summary["stopped"],
        facts=facts(summary),
        pictures=[(picture.stem, base64.b64encode(picture.read_bytes()).decode()) for picture in pictures],
        rounds=[{key: words(row.get(key)) for key in columns} for row in summary["rounds"]],
        config=config,
    )
    write_text(path, page)

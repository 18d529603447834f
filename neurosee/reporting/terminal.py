"""A progress bar, a line for each round, and the closing summary."""

from pathlib import Path
from typing import Any

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

from neurosee.reporting.conclusion import conclude
from neurosee.reporting.page import facts, words
from neurosee.storage.contents import FIGURES, REPORT

_SHOWN = ("steps", "violations", "zone_size", "volume", "set_width", "recall", "false_safe_rate")


class Terminal:
    def __init__(self, quiet: bool, rounds: int | None) -> None:
        self._console = Console(quiet=quiet, markup=False, highlight=False, emoji=False, soft_wrap=True)
        columns = TextColumn("round {task.completed:.0f}" + (f" of at most {rounds}" if rounds else "")), BarColumn()
        drawn = self._console.is_terminal and not quiet
        self._bar = Progress(
            *columns,
            TimeElapsedColumn(),
            console=self._console,
            transient=True,
            disable=not drawn,
            redirect_stdout=False,
            redirect_stderr=False,
        )
        self._task = self._bar.add_task("", total=rounds)
        self._drawn = drawn
        self._bar.start()

    def round(self, row: dict[str, Any]) -> None:
        self._bar.update(self._task, completed=row["round"])
        figures = (f"{key.replace('_', ' ')} {words(row[key])}" for key in _SHOWN if row.get(key) is not None)
        self._console.print(f"round {row['round']:>2}  " + "  ".join(figures))

    def close(self) -> None:
        if self._drawn:
            self._bar.stop()

    def summary(self, summary: dict[str, Any], folder: Path) -> None:
        lines = [f"{label}: {value}" for label, value in facts(summary)]
        conclusion = conclude(summary)
        lines += [f"promise: {summary['promise']}", "", conclusion.finding]
        lines += [f"{number}. {step}" for number, step in enumerate(conclusion.next_steps, 1)]
        lines += ["", f"report: {folder / REPORT}"]
        lines += [f"pictures: {folder / FIGURES}"] if (folder / FIGURES).is_dir() else []
        self._console.print("\n" + "\n".join(lines))

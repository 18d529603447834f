"""The `neurosee` command."""

import argparse
import atexit
import gc
import math
import sys
import warnings
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NoReturn

from jsonargparse import ArgumentError

from neurosee.base import parsing
from neurosee.base.yaml_files import parse_yaml
from neurosee.errors import InputError, StoppedError, unknown

_TRAIN_HELP = """
  --config FILE   a YAML file of the keys above; flags override it
  --resume        go on with the run in --out, with all of its transitions
  --overwrite     replace the run in --out"""


class _Parser(argparse.ArgumentParser):
    def __init__(self, command: str, description: str | None, **options: Any) -> None:
        super().__init__(f"neurosee {command}", description=description, allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        raise InputError(message)

    def parse(self, arguments: Sequence[str]) -> argparse.Namespace:
        flags = list(self._option_string_actions)
        words = list[str]()
        for argument in arguments:
            flag, equals, value = argument.partition("=")
            if argument.startswith("--") and flag not in flags:
                raise unknown("flag", flag, flags)
            # argparse would end a list at its first value if that follows "=", and take the rest for positional.
            listed = equals and flag in flags and self._option_string_actions[flag].nargs == "+"
            words += [flag, value] if listed else [argument]
        return self.parse_intermixed_args(words)


def _flags_to_settings(flags: list[str]) -> parsing.Settings:
    flags = ["--log.files" + flag[5:] if flag.partition("=")[0] == "--log" else flag for flag in flags]
    parsing.require_keys(flag[2:].partition("=")[0] for flag in flags if flag.startswith("--"))
    flags = [part for flag in flags for part in (flag.split("=", 1) if flag.startswith("--") else [flag])]
    settings, rest = parsing.Settings(), []
    if (logs := flags[::2].count("--log.files")) > 1:
        raise InputError(f"--log is given {logs} times, and only the last would count: give --log '[a.csv, b.csv]'")
    for flag, value in zip(flags[::2], [*flags[1::2], None], strict=False):
        if value is None or not flag.startswith("--") or value.startswith("--"):
            raise InputError(f"{flag} needs a value" if flag.startswith("--") else f"{flag!r} follows no flag")
        if flag[2:] in parsing.NAMES_KEYS and value.startswith("["):
            settings |= parse_yaml(f"{flag[2:]}: {value}", flag)
        elif flag[2:] in parsing.TEXT_KEYS | parsing.NAMES_KEYS:
            settings[flag[2:]] = None if value == "null" else value
        elif flag[2:] in parsing.COUNT_KEYS:
            settings[flag[2:]] = parse_yaml(value, flag)
        else:
            rest.append(f"{flag}={value}")
    try:
        return parsing.flatten(parsing.parser().parse_args(rest, defaults=False).as_dict()) | settings
    except ArgumentError as error:
        raise InputError(parsing.brief(error)) from None


def _train(arguments: list[str]) -> None:
    """Explore a task."""
    from neurosee.api.train import file_settings, run_task

    if {"-h", "--help"} & set(arguments):
        print(parsing.parser().format_help() + _TRAIN_HELP)
        return
    parser = _Parser("train", None, add_help=False)
    parser.add_argument("--config", type=Path, action="append", default=[])
    parser.add_argument("--resume", action="store_true")
    parser.add_argument("--overwrite", action="store_true")
    options, flags = parser.parse_known_args(arguments)
    given = {key: value for path in options.config for key, value in file_settings(path).items()}
    run_task(given | _flags_to_settings(flags), options.resume, options.overwrite)


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


def _numbers(text: str) -> list[float]:
    return [float(part) for part in text.strip("[]").split(",")]


def _range(text: str) -> tuple[str, list[float]]:
    name, _, ends = text.partition("=")
    try:
        return name.strip(), _numbers(ends.strip("()").replace(":", ","))
    except ValueError:
        raise argparse.ArgumentTypeError(f"give NAME=LOW,HIGH, not {text!r}") from None


def _fit(arguments: list[str]) -> None:
    """Fit a prior and a Lipschitz bound to logs."""
    from neurosee.fitting.command import describe, fit_files, model_step, nominal_prior
    from neurosee.fitting.readings import describe_readings, fit_readings, sensed_problem
    from neurosee.logs.layout import Layout, signal_columns
    from neurosee.system.parametric import ParametricPrior
    from neurosee.system.signals import measured

    parser = _Parser("fit", _fit.__doc__)
    add_names = partial(parser.add_argument, type=_names, action="extend", default=[])
    parser.add_argument("files", type=Path, nargs="+", help="text, arrays, Parquet, MCAP, ROS bags, ULog, or folders")
    parser.add_argument("--out", type=Path, required=True, help="the prior's folder")
    add_names("--state", help="columns by name, or by number from 1, with commas")
    add_names("--reading", help="a sensor's columns, in place of --state")
    add_names("--action", help="columns, separated by commas")
    add_names("--signal", help="that the model takes: NAME or NAME=COLUMN, with commas")
    parser.add_argument("--time", help="of a series: its column, or sec+nanosec; in a bag, header.stamp or receipt")
    parser.add_argument("--time-unit", help="of that column, such as us or min, if its name does not say")
    parser.add_argument("--interval", type=float, help="the seconds between rows, in place of a time column")
    parser.add_argument("--step", type=float, help="the prior's time step in seconds; else the Ode's, or the interval")
    parser.add_argument("--delay", type=int, default=0, help="the steps from a logged command to its effect")
    add_names("--next", help="next-state columns, if each row is a transition")
    add_names("--angle", help="the states that are angles; degrees become radians")
    parser.add_argument("--episode", help="a column whose value changes with each episode")
    parser.add_argument("--encoding", help="of text files; found by default")
    parser.add_argument("--decimal", help="the decimal mark; found by default")
    parser.add_argument("--sheet", help="of a workbook; by default the only one that has the columns")
    parser.add_argument("--skip-bad-rows", action="store_true", help="and count them: NaN, or a repeated stamp")
    parser.add_argument("--prior", choices=["gp", "ensemble", "parametric"], help="gp, unless the model has ranges")
    parser.add_argument("--coverage", type=float, default=0.99, help="the share of transitions that it must hold")
    parser.add_argument(
        "--model",
        help="module:name or file.py:name of a nominal model, or a built-in task's name; with --reading, of a Problem",
    )
    parser.add_argument("--range", type=_range, action="append", default=[], help="of a parameter, as mass=1,2")
    parser.add_argument("--half-width", help="module:name or file.py:name of a function of (x, u), to fit its factor")
    parser.add_argument("--noise", type=_numbers, help="a bound on each observed residual's error; else estimated")
    parser.add_argument("--check", type=Path, nargs="+", action="extend", default=[], help="files that are not fitted")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--overwrite", action="store_true")
    options = parser.parse(arguments)
    if twice := [name for name, count in Counter(name for name, _ in options.range).items() if count > 1]:
        raise InputError(f"--range is given twice for {twice[0]}")
    if options.seed < 0:
        raise InputError(f"seed must be zero or more, got {options.seed}")
    if (options.range or options.half_width) and not options.model:
        raise InputError(f"{'--range' if options.range else '--half-width'} needs --model")
    stated = options.range or options.noise or options.half_width
    if options.reading and (stated or options.prior not in (None, "parametric")):
        raise InputError(
            "--reading takes the ranges and the noise from the problem, with the half-width's shape, and fits a "
            "parametric prior alone"
        )
    problem, base = sensed_problem(options.model) if options.reading else None, None
    if options.model:
        base = problem.prior if problem else nominal_prior(options.model, dict(options.range), options.half_width)
    ranged = isinstance(base, ParametricPrior)
    kind = options.prior or ("parametric" if ranged else "gp")
    if kind == "parametric" and not (ranged and options.noise is None):
        raise InputError("a parametric prior needs --model and a --range for each parameter, and takes no --noise")
    if (dt := model_step(base)) and (options.time or options.interval):
        if not math.isclose(options.step or dt, dt):
            raise InputError(f"--step is {options.step:g} s, and the model's step {dt:g} s")
        options.step = dt
    if kind != "parametric" and (options.signal or options.half_width):
        raise InputError("--signal and --half-width are for a parametric prior: give --model and its --range")
    signals = (
        list(measured(problem.signals)) if problem else [each.partition("=")[0].strip() for each in options.signal]
    )
    options.signal = signal_columns(signals, options.signal)
    layout = Layout(**{name: getattr(options, name) for name in Layout.__dataclass_fields__})
    if problem is not None:
        layout = replace(layout, delay=layout.delay or problem.actuator.delay)
        summary = fit_readings(options.files, layout, options.out, problem, options.check, options.overwrite)
        print(describe_readings(summary, options.out))
        return
    summary = fit_files(
        options.files,
        layout,
        options.out,
        kind=kind,
        coverage=options.coverage,
        base=base,
        noise=options.noise,
        checks=options.check,
        seed=options.seed,
        overwrite=options.overwrite,
        signals=signals,
    )
    print(describe(summary, options.out))


def _sweep(arguments: list[str]) -> None:
    """Run every combination of some keys' values. Started again, it skips what is finished."""
    from neurosee.api.cluster import CLUSTERS
    from neurosee.api.sweep import sweep_file

    parser = _Parser("sweep", _sweep.__doc__)
    parser.add_argument("file", type=Path, help="YAML with `base`, the shared keys, and `grid`, a list for each key")
    parser.add_argument("--out", type=Path, required=True, help="the folder for the runs and results.csv")
    parser.add_argument("--jobs", type=int, help="runs at a time; one for each allowed core by default")
    parser.add_argument("--cluster", choices=CLUSTERS, help="submit the runs by submitit, with the file's `cluster`")
    options = parser.parse(arguments)
    results = sweep_file(options.file, options.out, options.jobs, options.cluster)
    print(f"results: {options.out / 'results.csv'}")
    if failed := sum(row["error"] is not None for row in results):
        raise StoppedError(f"{failed} of {len(results)} runs failed; results.csv gives the causes")


def _paper(arguments: list[str]) -> None:
    """Repeat the paper's experiments: its tables, and its curves of recall against L, Lx and Lu."""
    from neurosee.api.reproduction.experiments import reproduce

    parser = _Parser("paper", _paper.__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/paper"))
    parser.add_argument("--jobs", type=int, help="runs at a time; one for each allowed core by default")
    options = parser.parse(arguments)
    print(reproduce(options.out, options.jobs))


def _plot(arguments: list[str]) -> None:
    """Draw any slice of a saved run's zone."""
    from neurosee.api.loading import load
    from neurosee.base.ownership import save_picture

    parser = _Parser("plot", _plot.__doc__)
    parser.add_argument("run", type=Path)
    parser.add_argument("--axes", type=lambda text: list(map(int, _names(text))), help="two states' indices, as 0,2")
    parser.add_argument("--at", type=_numbers, help="the value of every state, as --at=0,-0.1,0")
    parser.add_argument("--scene", help="other values for it, as YAML: --scene='posts: [[2, 1], [5, 5]]'")
    parser.add_argument("--signals", help="their values, as YAML: --signals='feed: 351'")
    parser.add_argument("--out", type=Path, required=True, help="the picture's file")
    options = parser.parse(arguments)
    if options.out.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise InputError(f"--out must end in .png, .pdf or .svg, got {options.out}")
    signals, scene = (
        text and parse_yaml(text, flag) for flag, text in (("--signals", options.signals), ("--scene", options.scene))
    )
    save_picture(load(options.run).plot(options.axes, options.at, signals, scene), options.out, "plot", dpi=120)
    print(options.out)


def _export(arguments: list[str]) -> None:
    """Write a saved run's guard as C."""
    from neurosee.api.loading import load

    parser = _Parser("export", _export.__doc__)
    parser.add_argument("run", type=Path)
    parser.add_argument("--out", type=Path, required=True, help="the folder for the files")
    parser.add_argument("--prefix", default="guard", help="of the files' and the functions' names")
    parser.add_argument("--budget", type=float, help="the most instructions that a step may take on a Cortex-M7")
    options = parser.parse(arguments)
    print(*load(options.run).export_c(options.out, options.prefix, options.budget), sep="\n")


_COMMANDS: dict[str, Callable[[list[str]], None]] = {
    "train": _train,
    "fit": _fit,
    "sweep": _sweep,
    "paper": _paper,
    "plot": _plot,
    "export": _export,
}


def _show_warning(message: Warning | str, *details: Any, **more: Any) -> None:
    print(f"warning: {message}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    """Exit status: 0 done, 1 stopped early, 2 bad input or refuted assumptions, 130 interrupted."""
    atexit.register(gc.freeze)  # or the interpreter spends a second on torch's objects as it ends
    command, *arguments = (sys.argv[1:] if argv is None else argv) or ["--help"]
    if command in ("-h", "--help"):
        print("usage: neurosee COMMAND [--help]\n")
        print("\n".join(f"  {name:6} {function.__doc__}" for name, function in _COMMANDS.items()))
        return 0
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            if command not in _COMMANDS:
                raise unknown("command", command, _COMMANDS)
            _COMMANDS[command](arguments)
    except (InputError, StoppedError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except KeyboardInterrupt:
        print("interrupted: every observed transition is saved, and --resume goes on from them", file=sys.stderr)
        return 130
    return 0

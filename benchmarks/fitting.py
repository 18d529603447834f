"""Both learned priors on a real pendulum's logs. Give the folder of sac.csv, energy_shaping.csv and ilqr.csv."""

import argparse
from pathlib import Path

import numpy as np

from benchmarks.harness import OUT, finish, header, measure, row, span, target

COLUMNS = "--time=time", "--state=position,velocity", "--action=torque", "--angle=position", "--step=0.02"


def tenfold(path: Path) -> Path:
    """The log ten times over, with a little fresh noise on each copy."""
    rows, copy = np.loadtxt(path, delimiter=",", skiprows=1), OUT / f"tenfold-{path.name}"
    rows = np.tile(rows, (10, 1))
    rows[:, 1:] += np.random.default_rng(0).normal(0, [1e-3, 0.02, 0.01], rows[:, 1:].shape)
    np.savetxt(copy, rows, delimiter=",", header="time,position,velocity,torque", comments="")
    return copy


def main(folder: Path) -> None:
    logs, unseen = [folder / "sac.csv", folder / "energy_shaping.csv"], f"--check={folder / 'ilqr.csv'}"
    header(
        "prior", "held-out coverage", "of ilqr.csv", "median half-width [rad/s]", "seconds", "GB", "ten times the rows"
    )
    for kind in ("gp", "ensemble"):
        fits = [
            measure(f"fit-{kind}-{seed}", "fit", *logs, unseen, *COLUMNS, f"--prior={kind}", f"--seed={seed}")
            for seed in range(3)
        ]
        large = measure(f"fit-{kind}-large", "fit", *map(tenfold, logs), *COLUMNS, f"--prior={kind}")
        for fit in fits:
            fit |= {"unseen": fit["files"][-1]["coverage"], "width": fit["files"][-1]["median_half_width"][1]}
            target(
                fit["unseen"] >= 0.95 and fit["width"] < 2.23 and fit["wall"] <= 120, f"{kind}: coverage, width, time"
            )
        costs = span(fits, "wall", ".0f"), span(fits, "gb", ".1f"), f"{large['wall']:.0f} s, {large['gb']:.1f} GB"
        row(kind, span(fits, "coverage"), span(fits, "unseen"), span(fits, "width", ".2f"), *costs)
        target(
            not large["error"] and large["wall"] <= 10 * fits[0]["wall"] and large["gb"] <= 10 * fits[0]["gb"],
            f"{kind}: growth",
        )
    finish()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    main(parser.parse_args().folder)

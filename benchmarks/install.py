"""From a built wheel and from a local git URL, in a new environment outside the checkout, a default run works.

No compiler is on the path, so the install from source has to fetch one.
"""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.harness import finish, header, row, target

ROOT = Path(__file__).parents[1]


def install_and_train(folder: Path, source: str) -> tuple[dict, float]:
    def run(*command: object) -> None:
        subprocess.run(
            list(map(str, command)),
            cwd=folder,
            env=os.environ | {"PATH": str(folder), "CC": ""},
            check=True,
            capture_output=True,
        )

    folder.mkdir()
    (folder / "git").symlink_to(shutil.which("git"))
    run(sys.executable, "-m", "venv", "env")
    run(folder / "env/bin/pip", "install", "torch==2.13.0")
    run(folder / "env/bin/pip", "install", source)
    began = time.monotonic()
    run(folder / "env/bin/neurosee", "train", "--task", "pendulum")
    return json.loads(next(folder.glob("runs/*/summary.json")).read_text()), time.monotonic() - began


if __name__ == "__main__":
    header("source", "recall", "violations", "seconds, with compilation")
    with tempfile.TemporaryDirectory() as name:
        subprocess.run([sys.executable, "-m", "build", "--outdir", name, ROOT], check=True, capture_output=True)
        for label, source in (("wheel", str(next(Path(name).glob("*.whl")))), ("git", f"git+{ROOT.as_uri()}")):
            summary, seconds = install_and_train(Path(name) / label, source)
            row(label, f"{summary['recall']:.3f}", summary["violations"], f"{seconds:.0f}")
            target(summary["violations"] == 0, label)
    finish()

"""From a wheel and from a git URL, in a new environment outside the checkout, the README and the tutorial work.

No compiler is on the path, so the install from source has to fetch one. Only the tutorial, whose last stage is on the
emulator, gets the system's path.
"""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.harness import finish, header, row

ROOT = Path(__file__).parents[1]
_FOLLOW = "import pathlib, sys, pages; assert pages.run_blocks(pathlib.Path(sys.argv[1]).read_text(), {})"


def follow(folder: Path, source: str, page: str, path: str = "") -> tuple[float, float]:
    """The seconds to install, and to run the page's code. A command that fails raises an error."""
    environment = {name: value for name, value in os.environ.items() if name not in ("PYTHONPATH", "CC")}

    def timed(*command: object, path: str = "") -> float:
        began, own = time.monotonic(), {"PATH": path or str(folder), "XDG_CACHE_HOME": str(folder / "cache")}
        subprocess.run(list(map(str, command)), cwd=folder, env=environment | own, check=True, stdout=sys.stderr)
        return time.monotonic() - began

    folder.mkdir()
    (folder / "git").symlink_to(shutil.which("git"))
    shutil.copy(ROOT / "docs/pages.py", folder)
    timed(sys.executable, "-m", "venv", "env")
    installing = timed(folder / "env/bin/pip", "install", "--quiet", "torch==2.13.0", source)
    timed(folder / "env/bin/neurosee", "--help")
    return installing, timed(folder / "env/bin/python", "-c", _FOLLOW, ROOT / page, path=path)


if __name__ == "__main__":
    header("source", "seconds to install", "page", "seconds to follow it")
    with tempfile.TemporaryDirectory() as name:
        subprocess.run([sys.executable, "-m", "build", "--outdir", name, ROOT], check=True, capture_output=True)
        wheel = str(next(Path(name).glob("*.whl")))
        for label, source, page, path in (
            ("git", f"git+{ROOT.as_uri()}", "README.md", ""),
            ("wheel", wheel, "docs/tutorial.md", os.environ["PATH"]),
        ):
            installing, following = follow(Path(name) / label, source, page, path)
            row(label, f"{installing:.0f}", page, f"{following:.0f}")
    finish()

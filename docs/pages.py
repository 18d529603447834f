"""Runs the code in the manual's pages, in the working directory, as a reader would."""

import importlib
import re
import shlex
from pathlib import Path

from neurosee.api.cli import main


def run_blocks(text: str, scope: dict | None = None) -> int:
    """How many ran. A block that opens with a file's name is saved as that. Without a `scope`, each has its own."""
    ran = 0
    for language, code in re.findall(r"```(python|sh)\n(.*?)```", text, re.DOTALL):
        if named := re.match(r"# (\w+\.py)\n", code):
            Path(named[1]).write_text(code)
            importlib.invalidate_caches()
        elif language == "python":
            exec(code, {} if scope is None else scope)
            ran += 1
        for line in re.findall(r"^neurosee (.*)", code, re.MULTILINE) if language == "sh" else ():
            if status := main(shlex.split(line, comments=True)):
                raise RuntimeError(f"neurosee {line} ended with the status {status}")
            ran += 1
    return ran

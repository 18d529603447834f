"""A saved prior."""

from pathlib import Path
from typing import Any

from neurosee.base.archive import Arrays, complete, read_archive
from neurosee.system.prior import PRIOR_FILE


def read_prior(folder: Path) -> tuple[dict[str, Any], Arrays]:
    meta, arrays = read_archive(folder / PRIOR_FILE)
    arrays.pop("allow_pickle", None)  # under NumPy 2.0 and 2.1, format 1 stored this argument as an array
    with complete(folder / PRIOR_FILE):
        if meta["format_version"] >= 4:
            return meta, arrays
        # Neither its own place was kept, nor that of a module: the module's name is all that is known of its file.
        sources = {name.rpartition(":")[0] for name in meta["functions"].values() if name}
        files = {source: f"{source.replace('.', '/')}.py" for source in sources if not source.endswith(".py")}
        return {"remarks": [], "needed_noise": [], "folder": None, "files": files} | meta, arrays

"""The rig's end of the process that trains. No method but `wait` and `end` blocks."""

import os
import pickle
import queue
import subprocess
import sys
import sysconfig
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from multiprocessing import Pipe
from pathlib import Path
from typing import Any

import cloudpickle

from neurosee.base.pickling import pickled
from neurosee.errors import InputError, StoppedError
from neurosee.exploration.trainer import Reply, Request, Task

_IDLE = 1.0  # seconds


class TrainingProcess:
    """A thread starts it, talks to it, and calls `idle` about once a second."""

    def __init__(self, task: Task, idle: Callable[[], None]) -> None:
        self._requests, self._replies = queue.SimpleQueue[bytes](), queue.SimpleQueue[Reply | Exception]()
        self._requests.put(_pickled(task))
        self._process: subprocess.Popen[bytes] | None = None
        self._started, self._ending = threading.Event(), False
        self._thread = threading.Thread(target=self._serve, args=(idle,), daemon=True)
        self._thread.start()

    def request(self, request: Request) -> None:
        self._requests.put(pickle.dumps(request))

    def poll(self) -> Reply | Exception | None:
        return None if self._replies.empty() else self._replies.get()

    def wait(self) -> Reply | Exception:
        return self._replies.get()

    def end(self) -> None:
        self._ending = True
        self._started.wait()
        if self._process is not None:
            self._process.kill()
            self._process.wait()
        self._thread.join()

    def _serve(self, idle: Callable[[], None]) -> None:
        ours, theirs = Pipe()
        try:
            with theirs:
                program = f"import sys; sys.path[:] = sys.argv[2:]; from {Task.__module__} import main; main()"
                # In a session of its own, it does not get the terminal's Ctrl-C.
                self._process = subprocess.Popen(
                    [sys.executable, "-P", "-c", program, str(theirs.fileno()), *_import_path()],
                    stdin=subprocess.DEVNULL,
                    pass_fds=[theirs.fileno()],
                    start_new_session=True,
                )
            self._started.set()
            synced = time.monotonic()
            while not self._ending:
                while not self._requests.empty():
                    request = self._requests.get()
                    idle()  # a checkpoint must name no step that a power cut could lose
                    ours.send_bytes(request)
                if ours.poll(0.02):
                    self._replies.put(ours.recv())
                if time.monotonic() > synced + _IDLE:
                    idle()
                    synced = time.monotonic()
        except Exception as error:
            code = None if self._process is None else self._exit_code()
            how = f": {error}" if code is None else f" with the status {code}"
            self._replies.put(StoppedError(f"the training process ended{how}. Every reading is kept: resume the run"))
        finally:
            self._started.set()
            ours.close()

    def _exit_code(self) -> int | None:
        assert self._process is not None
        with suppress(subprocess.TimeoutExpired):
            return self._process.wait(1)
        return None


def _import_path() -> list[str]:
    """This process's, with the working directory last unless neurosee itself lies there.

    That may not have been on the path when this process imported its libraries, and may hold files with their names.
    """
    here, home = Path.cwd(), Path(__file__).resolve().parents[2]
    folders = [*(Path(entry).resolve() for entry in sys.path), home]
    return [str(folder) for folder in sorted(folders, key=lambda folder: folder == here != home)]


def _pickled(task: Task) -> bytes:
    """With the user's own functions whole. To import their module again might open the rig a second time."""
    installed = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
    own: list[Any] = [
        module
        for name, module in list(sys.modules.items())
        if isinstance(file := getattr(module, "__dict__", {}).get("__file__"), str)
        and os.path.isabs(file)
        and not (
            file.startswith(installed) or "site-packages" in file or name.partition(".")[0] in ("neurosee", "exact")
        )
        and module.__name__ == name
        and name not in cloudpickle.list_registry_pickle_by_value()
    ]
    for module in own:
        cloudpickle.register_pickle_by_value(module)
    try:
        return pickled(task)
    except Exception as error:
        raise InputError(
            f"step() trains in another process, to which the problem's functions cannot be sent ({error}): let them "
            "refer to no open file, port or lock"
        ) from error
    finally:
        for module in own:
            cloudpickle.unregister_pickle_by_value(module)

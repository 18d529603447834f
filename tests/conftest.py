import gc
import os

for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(name, "1")

from pathlib import Path  # noqa: E402

import pytest  # noqa: E402
from hypothesis import settings  # noqa: E402

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")

# A worker takes a whole file, so that its runs are made once. These go first, so that neither waits long at the end.
LONGEST = "test_docs", "test_false_proofs", "test_actuators", "test_packaging"


def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: item.path.stem not in LONGEST)


def pytest_collection_finish():
    gc.freeze()  # or else each full collection walks through all of torch


@pytest.fixture(autouse=True)
def _searches(request):
    from tests.searches import searches

    with searches(*request.node.get_closest_marker("searches", pytest.mark.searches("usual")).args):
        yield


@pytest.fixture(scope="session")
def finished(tmp_path_factory):
    """A small run of each solver on the pendulum, made when first asked for."""
    import neurosee
    from tests.helpers import SMALL
    from tests.searches import searches

    runs = {}

    def run(solver):
        if solver not in runs:
            with searches("usual"):
                runs[solver] = neurosee.train(task="pendulum", out=tmp_path_factory.mktemp(solver), **SMALL[solver])
        return runs[solver]

    return run


@pytest.fixture(scope="session")
def sensed(tmp_path_factory):
    """A small run on a cart whose speed nothing reads."""
    import neurosee
    from tests.helpers import SENSED

    settings = SENSED | {"report.pictures": True}
    return neurosee.train(task="tests.systems:encoder_cart", out=tmp_path_factory.mktemp("sensed"), **settings)


@pytest.fixture
def rig_logs():
    folder = Path(__file__).parents[2] / "shared/data/pendulum"
    if not folder.is_dir():
        pytest.skip("the real pendulum's logs are not here")
    return folder


@pytest.fixture
def cli(capsys):
    """Runs the command, and returns its exit status and what it wrote to standard output and standard error."""
    from neurosee.api.cli import main

    def call(*arguments):
        status = main([str(argument) for argument in arguments])
        return (status, *capsys.readouterr())

    return call


@pytest.fixture
def read(tmp_path):
    """Reads text, bytes or a list of lines as a log."""
    from neurosee.logs.reader import read_log
    from tests.logs.test_logs import SERIES

    def read(content, layout=SERIES):
        content = "\n".join(content) if isinstance(content, list) else content
        (tmp_path / "log.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        return read_log(tmp_path / "log.csv", layout)

    return read

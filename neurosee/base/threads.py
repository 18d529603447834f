"""One thread for linear algebra: the matrices are small, and the results are then the same on any machine size."""

from contextlib import AbstractContextManager
from functools import cache

import scipy.linalg  # noqa: F401 (a controller knows only the libraries that were loaded before it)
from threadpoolctl import ThreadpoolController

_controller = cache(ThreadpoolController)  # making one looks through every library in the process


def one_blas_thread() -> AbstractContextManager[object]:
    return _controller().limit(limits=1, user_api="blas")

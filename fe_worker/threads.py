"""How many threads a worker's numerical libraries take. They read this when they load."""

import os

_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)


def limit_threads(count: int) -> None:
    os.environ.update(dict.fromkeys(_VARIABLES, str(count)))

"""A script for `libraries.run_apart`: the numeric variables of the `.mat` file on standard input.

The fields of a struct are named as in MATLAB, such as "mesh.p".
"""

import io
import sys
from collections.abc import Iterator
from typing import Any


def numeric(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    dtype = getattr(value, "dtype", None)
    if dtype is None or hasattr(value, "toarray"):
        return
    if dtype.kind in "biufc":
        yield name, value
    elif dtype.names and value.size == 1:
        for field in dtype.names:
            yield from numeric(f"{name}.{field}", value[field].item())


def main() -> None:
    sys.path[:] = sys.argv[2:]
    import numpy as np
    from scipy.io import loadmat

    variables = loadmat(io.BytesIO(sys.stdin.buffer.read()))
    arrays = dict(item for variable in variables.items() for item in numeric(*variable))
    stream = io.BytesIO()
    for array in np.array(list(arrays), str), *arrays.values():
        np.save(stream, array)
    sys.stdout.buffer.write(stream.getbuffer())


if __name__ == "__main__":
    main()

"""A script that turns the `.mat` file on standard input into `.npy` arrays: the names, and then each numeric variable.

Its arguments are the caller's search path for modules.
"""

import io
import sys


def main() -> None:
    sys.path[:] = sys.argv[1:]
    import numpy as np
    from scipy.io import loadmat

    variables = loadmat(io.BytesIO(sys.stdin.buffer.read()))
    arrays = {name: a for name, a in variables.items() if isinstance(a, np.ndarray) and a.dtype.kind in "biufc"}
    stream = io.BytesIO()
    for array in np.array(list(arrays), str), *arrays.values():
        np.save(stream, array)
    sys.stdout.buffer.write(stream.getbuffer())


if __name__ == "__main__":
    main()

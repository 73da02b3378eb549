"""Answers each run file, a line of JSON, with its kernel time and the digests of its datasets.

It uses only what the public interface of every release has. See `releases.runner`.
"""

import hashlib
import json
import sys

import numpy as np

import gpumap


def _digest(array: np.ndarray) -> str:
    if array.dtype.kind == "f":  # IEEE 754 leaves the sign and the payload of a NaN open.
        array = np.where(np.isnan(array), np.nan, array)
    content = repr(array.tolist()).encode() if array.dtype == object else array.tobytes()
    return hashlib.sha256(f"{array.dtype}{array.shape}".encode() + content).hexdigest()


if __name__ == "__main__":
    for line in sys.stdin:
        result = gpumap.run(json.loads(line), backend="cpu", threads=1, progress=False)
        digests = {name: _digest(np.asarray(result[name])) for name in result.fields}
        print(json.dumps([float(result.attrs["compute_seconds"]), digests]), flush=True)

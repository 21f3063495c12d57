"""Arrow arrays from numpy's. The converters of pyarrow import pandas, which is slow."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray


def from_numpy(values: NDArray[Any], kind: Any, known: NDArray[np.bool_] | None = None) -> Any:
    valid = None if known is None or known.all() else pa.py_buffer(np.packbits(known, bitorder="little"))
    return pa.Array.from_buffers(kind, len(values), [valid, pa.py_buffer(np.ascontiguousarray(values))])


def from_texts(texts: Sequence[str], indices: NDArray[np.intp]) -> Any:
    """`texts[indices]`, dictionary-encoded."""
    distinct = {text: code for code, text in enumerate(dict.fromkeys(texts))}
    encoded = [text.encode() for text in distinct]
    offsets = np.cumsum([0, *map(len, encoded)], dtype=np.int32)
    buffers = [None, pa.py_buffer(offsets), pa.py_buffer(b"".join(encoded))]
    codes = np.array([distinct[text] for text in texts], np.int32)[indices]
    dictionary = pa.Array.from_buffers(pa.string(), len(encoded), buffers)
    return pa.DictionaryArray.from_arrays(from_numpy(codes, pa.int32()), dictionary, safe=False)

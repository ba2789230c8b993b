"""The rows of an Excel workbook, and of the vectors in a MATLAB file."""

from __future__ import annotations

import io
import warnings
import zipfile
from collections import Counter
from collections.abc import Iterator
from datetime import timedelta
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np

from ...designer.errors import InputError
from .log_table import LOOK_AHEAD, MAX_BYTES, MAX_COLUMNS, MAX_ROWS, Row, too_long, too_wide
from .numbers_and_times import is_value


def workbook_rows(data: bytes, path: Path, sheet: str | None) -> tuple[Iterator[Row], int]:
    import openpyxl

    damaged = InputError(f"{path}: is not an .xlsx workbook, or is damaged; save it again")

    def text(value: object) -> str:
        if isinstance(value, timedelta):
            return _duration(value)
        return "" if value is None else str(value)

    def rows(name: str) -> Iterator[Row]:
        try:
            for line, cells in enumerate(book[name].iter_rows(values_only=True), 1):
                if line > MAX_ROWS:
                    raise too_long(path)
                yield line, [text(cell) for cell in cells]
        except InputError:
            raise
        except Exception:  # openpyxl passes on whatever its zip and XML readers raise.
            raise damaged from None

    try:
        size = sum(entry.file_size for entry in zipfile.ZipFile(io.BytesIO(data)).infolist())
        if size <= 2 * MAX_BYTES:
            with warnings.catch_warnings(action="ignore"):  # About styles, which we do not read.
                book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    except Exception:
        raise damaged from None
    if size > 2 * MAX_BYTES:
        raise InputError(f"{path}: unpacks to more than the limit of {MAX_BYTES >> 19} MB")
    lengths, counts = {}, {}
    for page in book.worksheets:
        lengths[page.title] = page.max_row or 0
        page.reset_dimensions()  # type: ignore[attr-defined,unused-ignore]  # Some writers state them wrongly.
        first = islice(rows(page.title), LOOK_AHEAD)
        counts[page.title] = sum(sum(map(is_value, cells)) > 1 for _, cells in first)
    filled = [name for name, count in counts.items() if count >= min(20, max(counts.values()))]
    chosen = filled if sheet is None else [name for name in counts if name.lower() == sheet.lower()]
    if len(chosen) != 1:
        raise InputError(f"{path}: has the sheets {', '.join(counts)}; choose one with --sheet")
    return rows(chosen[0]), lengths[chosen[0]]


def _duration(value: timedelta) -> str:
    minutes, seconds = divmod(value.total_seconds(), 60)
    return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"


def _arrays(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    """Each number and vector in a variable, through structures, cells and matrices."""
    if isinstance(value, dict):
        for key, part in value.items():
            yield from () if key.startswith("__") else _arrays(f"{name}.{key}".lstrip("."), part)
    elif isinstance(value, list) or getattr(value, "dtype", None) == np.dtype(object):
        for i, part in enumerate(value, 1):
            yield from _arrays(f"{name}{i}", part)
    elif (array := np.squeeze(value)).dtype.kind == "c":
        yield from _arrays(name, {"real": array.real, "imaginary": array.imag})
    elif array.dtype.kind in "biuf" and array.ndim < 2:
        yield name, array.astype(float)
    elif array.dtype.kind in "biuf" and array.ndim == 2:
        yield from _arrays(name, list(array.T if len(array) > len(array.T) else array))


def matlab_rows(data: bytes, path: Path) -> tuple[Iterator[Row], int]:
    """Single numbers as a preamble, and then the vectors that share a length, as columns."""
    from scipy.io import loadmat

    try:
        with warnings.catch_warnings(action="ignore"):
            stream: Any = io.BytesIO(data)
            arrays = list(_arrays("", loadmat(stream, simplify_cells=True)))
    except NotImplementedError:
        raise InputError(
            f"{path}: is in MATLAB's format 7.3; save it with the option -v7"
        ) from None
    except Exception:  # scipy passes on whatever its decoders raise.
        raise InputError(f"{path}: is not a MATLAB file, or is damaged; save it again") from None
    lengths = Counter(x.size for _, x in arrays if x.size > 2)
    if not lengths:
        raise InputError(
            f"{path}: holds no vector of numbers; save plain vectors, not a table or a timeseries"
        )
    count = max(lengths, key=lambda size: (lengths[size] > 1, size))
    if count > MAX_ROWS or lengths[count] > MAX_COLUMNS:
        raise (too_long if count > MAX_ROWS else too_wide)(path)
    names, columns = zip(*((name, x) for name, x in arrays if x.size == count), strict=True)
    head = [[f"# {name} = {x.item()!r}"] for name, x in arrays if x.size == 1][:100]
    body = (list(map(repr, row.tolist())) for row in np.column_stack(columns))
    return chain(((0, cells) for cells in (*head, list(names))), enumerate(body, 1)), count

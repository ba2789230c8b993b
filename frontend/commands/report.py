"""Verify a folder, and write what was found as one HTML page."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

from ...designer.errors import InputError
from ...designer.models.controller import Controller, Law, MatrixController
from ...designer.polynomials.matrix import PolyMatrix
from ..files.read import is_generated, read_bytes, read_text
from ..files.write import write_one
from ..results.manifest_reader import only_manifest
from ..results.result import Folder, Result
from .verify import verify

REPORT_FOLDER = "report"
_LARGEST_COEFFICIENT = 10**100


def report(
    directory: Folder,
    name: str | None = None,
    *,
    output: Folder | None = None,
    target: str | None = None,
) -> Result:
    """`verify`, and write the page to `output`, by default DIR/report/NAME.html.

    The page is written whatever the verdict. The result's manifest has its path as `report`.
    """
    name = only_manifest(directory, name).spec.name
    path = _default_path(Path(directory), name) if output is None else Path(output)
    _refuse_foreign(path)
    result = verify(directory, name, target=target)
    _write(result, _stored_design(result), path)
    return replace(result, manifest=result.manifest | {"report": str(path)})


def report_build(result: Result) -> Path:
    """Write the page for what `build` has just checked and written, beside that output."""
    assert result.directory is not None
    path = _default_path(result.directory, result.spec.name)
    _refuse_foreign(path)
    _write(result, result.controller, path)
    return path


def _default_path(directory: Path, name: str) -> Path:
    return directory / REPORT_FOLDER / f"{name}.html"


def _refuse_foreign(path: Path) -> None:
    # The C carries the marker too, and a page must not replace it.
    if path.is_file() and not (is_generated(path) and read_text(path).startswith("<!DOCTYPE")):
        raise InputError(
            f"{path}: is not a report that superstable wrote, and would be replaced; move it, or "
            "name another file with superstable report -o"
        )


def _stored_design(result: Result) -> Law | None:
    """The manifest's `controller`, which nothing has checked; None if it is damaged."""
    model = result.spec.model
    try:
        given = (result.manifest["controller"][key] for key in "RT")
        R, T = (PolyMatrix(rows if model.arrays else [[rows]]) for rows in given)
        causal = R.at(0) == PolyMatrix.identity(len(model.inputs))
        if (
            causal
            and T.shape == (len(model.inputs), len(model.outputs))
            and max(R.l1(), T.l1()) < _LARGEST_COEFFICIENT
        ):
            return (
                MatrixController(R, T, T)
                if model.arrays
                else Controller(*(list(M[0, 0]) for M in (R, T)))
            )
    except (LookupError, TypeError, ValueError, OverflowError):
        pass
    return None


def _write(result: Result, designed: Law | None, path: Path) -> None:
    from ..plots.report_page import page

    assert result.directory is not None
    sources = [result.directory / f"{result.spec.name}.{suffix}" for suffix in "hc"]
    files = {source.name: read_bytes(source, 16 << 20) for source in sources if source.is_file()}
    # JSON can hold half a surrogate pair, which UTF-8 cannot.
    write_one(path, page(result, files, designed).encode(errors="replace"))

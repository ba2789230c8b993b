"""What a CI gate needs beyond `verify`: strictness, staleness, JUnit XML and failing inputs."""

from __future__ import annotations

import contextlib
import json
import os
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

from ...designer.errors import InputError
from ...firmware_sim.checks.result import Check
from ..files.read import read_text
from ..files.text import printable
from ..files.write import require_replaceable, write_one
from ..logs import call_trace
from ..results import manifest
from ..results.compiled import with_files
from ..results.manifest_reader import load
from ..results.result import FAILED_FOLDER, Folder, Result
from ..spec.load import SpecLike
from .verify import verify

# These depend on whether the C was compiled, and not on the spec.
_FROM_TESTING = ("checks", "verdict", "reached", "scenario_runs", "target", "warnings")
_SAVED_INPUT = re.compile(
    rb"call,r0?(?:,\w+)*,u\d?\r?\n(?:(?:step|preset|init|start|set_range)(?:,[-+.\w]+)+\r?\n)*+"
)
_SUITE = "superstable."


def _with_check(result: Result, check: Check) -> Result:
    """The result with one more check. The verdict describes the loop, so it is unchanged."""
    checks = [*result.checks, check]
    update = {"checks": manifest.check_list(checks)}
    return replace(result, checks=checks, manifest=result.manifest | update)


def with_strict_check(result: Result) -> Result:
    """The result with a check that only the verdict "proved" passes, and only without doubts."""
    doubts = result.manifest["doubts"]
    detail = f'the verdict is "{result.verdict}"' + "".join(f", but {x}" for x in doubts[:1])
    return _with_check(result, Check("strict", result.verdict == "proved" and not doubts, detail))


def check_current(spec: SpecLike, directory: Folder, *, quick: bool = False) -> Result:
    """Generate in memory, and check that the folder holds the same. Writes nothing."""
    from .build import generate  # `verify` should not wait for the design methods to load.

    result = like = generate(spec, quick=quick)
    with contextlib.suppress(InputError):  # The header of a build also says what was tested.
        stored = load(Path(directory) / f"{result.spec.name}.json").manifest
        if (stored.get("verdict"), result.verdict) == ("tested", "conditional"):
            tested = {key: stored.get(key) for key in ("verdict", "checks")}
            like = with_files(replace(result, manifest=result.manifest | tested))
    expected = like.files | {f"{result.spec.name}.json": manifest.dumps(like.manifest)}
    stale = [
        name for name, text in expected.items() if not _file_matches(Path(directory) / name, text)
    ]
    detail = f"{', '.join(stale)} in {directory} must be generated again"
    return _with_check(
        result, Check("current", not stale, detail if stale else "the files are current")
    )


def _file_matches(path: Path, expected: str) -> bool:
    try:
        found = read_text(path)  # It normalises line ends, which git may change.
        if path.suffix != ".json":
            return found == expected
        blank = dict.fromkeys(_FROM_TESTING)
        return bool(json.loads(found) | blank == json.loads(expected) | blank)
    except (InputError, ValueError, TypeError):
        return False


def save_failing_input(result: Result) -> Path | None:
    """Write the calls that led to the first failure, for `verify --replay`."""
    failing = next((check.failing for check in result.checks if check.failing), None)
    if failing is None or result.directory is None:
        return None
    folder = result.directory
    path = folder if folder.name == FAILED_FOLDER else folder / FAILED_FOLDER
    path /= f"{result.spec.name}-input.csv"
    require_replaceable(path, "a failing input", lambda data: bool(_SAVED_INPUT.fullmatch(data)))
    write_one(path, call_trace.dumps(*failing, result.certified[1].scaling))
    return path


def junit(results: Sequence[Result]) -> bytes:
    root = ElementTree.Element("testsuites")
    for result in results:
        failures = sum(not check.passed for check in result.checks)
        counts = {"tests": str(len(result.checks)), "failures": str(failures), "errors": "0"}
        name = _SUITE + result.spec.name
        suite = ElementTree.SubElement(root, "testsuite", counts, name=name)
        for check in result.checks:
            label, detail = printable(check.name), printable(check.detail, lines=True)
            case = ElementTree.SubElement(suite, "testcase", classname=name, name=label)
            status = {"name": "status", "value": check.status}
            ElementTree.SubElement(ElementTree.SubElement(case, "properties"), "property", status)
            if check.passed:
                ElementTree.SubElement(case, "system-out").text = detail
            else:
                ElementTree.SubElement(
                    case, "failure", message=detail, type=check.status
                ).text = detail
    ElementTree.indent(root)
    return bytes(ElementTree.tostring(root, encoding="utf-8", xml_declaration=True))


def _is_our_junit(data: bytes) -> bool:
    try:
        root = ElementTree.fromstring(data)
    except (ElementTree.ParseError, LookupError, ValueError):  # The last two: unknown encodings.
        return False
    ours = [suite.get("name", "").startswith(_SUITE) for suite in root]
    return root.tag == "testsuites" and bool(ours) and all(ours)


def clear_junit(path: Path) -> None:
    """Delete an earlier run's JUnit file, so that it cannot go stale. Refuses any other file."""
    require_replaceable(path, "a JUnit file", _is_our_junit)
    if path.suffix.lower() in (".c", ".h"):
        raise InputError(f"{path}: is a name for C, not for a JUnit file; end it in .xml")
    try:
        if os.path.exists(path) and path.stat().st_size:
            path.resolve().unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"{path}: cannot be replaced: {error.strerror}") from None


def save_junit(results: Sequence[Result], path: Path) -> None:
    clear_junit(path)  # This very run may have written something else there.
    write_one(Path(os.path.realpath(path)) if os.path.islink(path) else path, junit(results))


def assert_verified(
    directory: Folder, spec: SpecLike | None = None, *, name: str | None = None, strict: bool = True
) -> Result:
    """For a pytest test: return the result of `verify`, or raise `AssertionError` if it fails.

    Args:
        directory: the folder that `build` or `generate` wrote.
        spec: if given, the folder must also hold what this spec generates now.
        name: picks one controller where the folder holds several; `spec` overrides it.
        strict: accept only the verdict "proved", and not "tested" or "conditional".
    """
    __tracebackhide__ = True
    checks = []
    if spec is not None:
        current = check_current(spec, directory)
        name, checks = current.spec.name, current.checks[-1:]
    result = verify(directory, name)
    result = with_strict_check(result) if strict else result
    if failures := [f"{c.name}: {c.detail}" for c in (*checks, *result.checks) if not c.passed]:
        raise AssertionError("\n".join([f"{directory} does not verify:", *failures]))
    return result

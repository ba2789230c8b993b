"""A log saved in many ways reads as the clean one does, or is refused with the cause."""

from datetime import datetime, timedelta

import numpy as np
import openpyxl
import pytest

from superstable.designer import InputError
from superstable.frontend.logs import read_experiment

T = 0.5 * np.arange(60)
U = np.where(T < 5, 1.25, 3.5)
Y = np.round(20.5 + 3 * (1 - np.exp(-np.maximum(T - 5, 0) / 4)), 2)
START = datetime(2024, 3, 31, 23, 59, 50)


def text(separator=",", header=("time", "power", "temp °C"), time=lambda t: f"{t:g}", mark="."):
    rows = [[time(t), f"{u:.2f}", f"{y:.2f}"] for t, u, y in zip(T, U, Y, strict=True)]
    lines = [separator.join(cell.replace(".", mark) for cell in row) for row in rows]
    return "\n".join([*([separator.join(header)] if header else []), *lines]) + "\n"


def stamp(form):
    return lambda t: (START + timedelta(seconds=t)).strftime(form)


def indexed():
    first, *rest = text().splitlines()
    return "\n".join([f",{first}", *(f"{i},{line}" for i, line in enumerate(rest))]) + "\n"


def read(tmp_path, content, **options):
    path = tmp_path / "log.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_experiment(path, **({"input": "power", "output": "temp °C"} | options))


VARIANTS = {
    "comma": text(),
    "semicolon, decimal comma": text(";", mark=","),
    "tab, decimal comma": text("\t", mark=","),
    "spaces": text("   "),
    "mark": text().encode("utf-8-sig"),
    "UTF-16": text("\t").replace("\n", "\r\n").encode("utf-16"),
    "code page": text().encode("cp1252"),
    "old Mac": text().replace("\n", "\r"),
    "title and comments": "Step test, 31 March\n# rig 2\n\n"
    + text().replace("\n10,", "\n# door\n10,"),
    "empty rows": text().replace("\n10,", "\n\n,,\n10,") + "\n\n",
    "cut in a row": text() + "30,3.5",
    "cut in a number": text() + "30,3.50,2",
    "index": indexed(),
    "milliseconds": text(header=("time (ms)", "power", "temp °C"), time=lambda t: f"{1000 * t:g}"),
    "timestamps": text(time=stamp("%Y-%m-%d %H:%M:%S.%f")),
    "time of day, past midnight": text(time=stamp("%H:%M:%S.%f")),
    "day first": text(time=stamp("%d/%m/%Y %H:%M:%S.%f")),
    "duplicate": text().replace("\n0.5,1.25,20.50", "\n0.5,1.25,20.50" * 2),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_reads_as_the_clean_file(tmp_path, name):
    log = read(tmp_path, VARIANTS[name])
    assert np.array([log.time, log.u, log.y]) == pytest.approx(np.array([T, U, Y]))


def test_no_header_and_no_time(tmp_path):
    log = read(tmp_path, text(header=None), input=2, output="3")
    assert (log.period, log.y) == (0.5, pytest.approx(Y))
    assert read(tmp_path, text(), sample_time=0.1).period == pytest.approx(0.1)


def test_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    for row in (["Step test"], [], ["time", "power", "temp °C"]):
        book.active.append(row)
    for t, u, y in zip(T, U, Y, strict=True):
        book.active.append([START + timedelta(seconds=t), u, y])
    book.save(tmp_path / "log.xlsx")
    log = read_experiment(tmp_path / "log.xlsx", input=2, output=3)
    assert np.array([log.time, log.u, log.y]) == pytest.approx(np.array([T, U, Y]), abs=2e-3)


def test_jitter_and_a_gap(tmp_path):
    lines = text(time=lambda t: f"{t + 0.02 * np.sin(7 * t):.3f}").splitlines(keepends=True)
    log = read(tmp_path, "".join(lines[:30] + lines[40:]))
    grid, _, y = log.on_grid()
    assert grid == pytest.approx(T, abs=0.03)
    assert np.isnan(y[30:38]).all()
    assert y[np.isfinite(y)] == pytest.approx(Y[np.isfinite(y)], abs=0.05)
    assert "gap" in log.warnings[0]


@pytest.mark.parametrize(
    ("content", "options", "cause"),
    [
        (text(mark=","), {}, "decimal commas"),
        (text().replace("\n10,3.50", "\n10,3.5x"), {}, "line 22: power"),
        (text() + text(header=None), {}, "time goes back"),
        (text(), {"input": "powr"}, "no column 'powr'. The columns are"),
        (text(), {"input": None, "output": None}, "--input and --output"),
        (text(time=lambda t: f"{2 * t // 60:.0f}:{2 * t % 60:02.0f}"), {}, "minutes:seconds"),
        (
            "t;power;temp °C\n" + "".join(f"{i};{i % 2};1,{i:03}\n" for i in range(30)),
            {},
            "--decimal",
        ),
        ("", {}, "no table"),
        (b"PK\x03\x04junk", {}, "damaged"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 30 else "",
)
def test_what_is_ambiguous_or_wrong_names_its_cause(tmp_path, content, options, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, content, **options)

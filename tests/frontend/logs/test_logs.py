"""One small log, saved in many ways, must read the same or be refused with the cause."""

from datetime import datetime, timedelta

import numpy as np
import openpyxl
import pytest
from scipy.io import savemat

from superstable.designer import InputError
from superstable.frontend.logs import log_table
from superstable.frontend.logs.events import merged
from superstable.frontend.logs.experiment import read_experiment
from superstable.frontend.logs.table_reader import read_table

ROWS = [(0.5 * i, 10.0 + 40 * (i > 9), 1020.25 + 1.5 * i) for i in range(40)]
MIDNIGHT = datetime(2024, 3, 1, 23, 59, 50)


def text(row="{t},{u},{y}", header="t,u,y\n", rows=ROWS):
    return header + "".join(
        row.format(i=i, t=t, u=u, y=y, ms=round(1000 * t), at=MIDNIGHT + timedelta(seconds=t))
        + "\n"
        for i, (t, u, y) in enumerate(rows)
    )


def read(folder, content, decimal=None, **options):
    path = folder / "log.csv"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return read_experiment(read_table(path, None, decimal), **options)


def assert_clean(log, rows=ROWS):
    np.testing.assert_allclose(np.column_stack([log.time, log.u, log.y]), rows, atol=1e-6)


CLEAN = text()
SAME = {
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": text("{t:8} {u:8} {y:10}", "Time (s)  u  y\n"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "decimal commas and spaces": CLEAN.replace(",", " ").replace(".", ","),
    "quoted decimal commas": text('"{t}","{u}","{y}"').replace(".", ","),
    "thousands": text('{t},{u},"{y:,}"'),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace("\n", "\r\n").encode("utf-16"),
    "code page": text(header="t,u (%),y (°C)\n").encode("cp1252"),
    "titles": "Run 3, rig B,\nRate,2\n\n" + CLEAN + "Mean,40,1050\n",
    "comments": "# a, b, c\n" + CLEAN.replace("\n5.0", "\n# valve, 1, 2\n5.0"),
    "commented header": "# " + CLEAN,
    "repeated header": CLEAN.replace("\n5.0", "\nt,u,y\n5.0"),
    "row of units": text("{ms},{u},{y}", "time,u,y\nms,%,°C\n"),
    "no header": text(header=""),
    "empty rows": CLEAN.replace("\n", "\n\n,,\n"),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "no last line end": CLEAN.rstrip(),
    "cut-off row": CLEAN + "20.0,5",
    "cut-off number": CLEAN + "20.0,50.0,10",
    "index": text("{i},{t},{u},{y}", ",t,u,y\n"),
    "index without a name": text("{i},{t},{u},{y}"),
    "index and no header": text("{i},{t},{u},{y}", ""),
    "ms": text("{ms},{u},{y}", "Time (ms),u,y\n"),
    "millis": text("{ms},{u},{y}", "millis,u,y\n"),
    "unix ms": text("17000000{ms:05},{u},{y}"),
    "iso": text("{at:%Y-%m-%dT%H:%M:%S.%f}Z,{u},{y}"),
    "day first": text("{at:%d.%m.%Y %H:%M:%S,%f};{u};{y}", "Zeit;u;y\n"),
    "month first": text("{at:%m/%d/%Y %I:%M:%S.%f %p} {u} {y}", "time u y\n"),
    "time of day": text("{at:%H:%M:%S.%f},{u},{y}"),
    "coarse clock": text("{at:%H:%M:%S},{u},{y}"),
    "duplicates": text(rows=sorted(ROWS + ROWS[::3])),
    "colours": text("\x1b[0;32m{t},{u},{y}\x1b[0m"),
    "newest first": text(rows=ROWS[::-1]),
}


@pytest.mark.parametrize("name", SAME)
def test_same_log(tmp_path, name):
    assert_clean(read(tmp_path, SAME[name]))


def test_workbook(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "log.xlsx"
    book.active.append(["Notes on the run"])
    sheet = book.create_sheet("Data")
    for row in [["Step test"], [], ["Time", "u", "y"]]:
        sheet.append(row)
    for t, u, y in ROWS:
        sheet.append([MIDNIGHT + timedelta(seconds=t), u, y])
    book.save(path)
    assert_clean(read_experiment(read_table(path)))
    book.copy_worksheet(sheet)
    book.save(path)
    with pytest.raises(InputError, match="--sheet"):
        read_table(path)
    assert_clean(read_experiment(read_table(path, "data")))


def test_options(tmp_path):
    assert_clean(read(tmp_path, text("{y},{u}", "a,b\n"), input="B", output=1, sample_time=0.5))
    assert_clean(read(tmp_path, text("{ms},{u},{y}"), time_unit="ms"))
    assert "--time-unit" in read(tmp_path, text("{ms},{u},{y}")).warnings[0]
    doubtful = text("{i};{u:.0f};1,250", "t;u;y\n")
    assert read(tmp_path, doubtful, decimal="comma").y[0] == 1.25
    assert read(tmp_path, doubtful, decimal="point").y[0] == 1250


def test_jitter_and_gaps(tmp_path):
    times = np.delete(np.arange(200) + 0.1 * np.sin(np.arange(200) * 2.0), range(90, 100))
    log = read(tmp_path, text(rows=[(t, t > 50, 3 * t) for t in times]))
    grid, u, y = log.on_grid()
    assert log.period == pytest.approx(1, rel=0.01)
    assert np.isnan(y[91:99]).all()
    np.testing.assert_allclose(y[:90], 3 * grid[:90])
    np.testing.assert_allclose(u[53:], 1)
    assert "gap" in log.warnings[0]


REFUSED = {
    "no table of numbers": "t,u,y\n",
    "not a text file": b"\x89PNG\0\1\2" + bytes(range(256)),
    "is damaged": b"PK\x03\x04 and no more",
    "save it as .xlsx": b"\xd0\xcf\x11\xe0",
    "2 'a', 3 'b'": text(header="t,a,b\n"),
    "--sample-time": text("{u},{y}", "u,y\n"),
    "line 4: y = '1o23.25' is not a number": CLEAN.replace("1023.25", "1o23.25"),
    "decimal commas in a comma-separated": CLEAN.replace(".", ","),
    "--decimal comma": text("{i};{u:.0f};1,250", "t;u;y\n"),
    "line 42: time goes back": text(rows=ROWS + ROWS),
    "mostly gaps": CLEAN + "1e6,1,1\n",
    "minutes:seconds or hours:minutes": text("10:{i:02},{u},{y}"),
    "--time-unit d": text(rows=[(45000 + t / 86400, u, y) for t, u, y in ROWS]),
    "left for the output": text("{t},{u},"),
    "2,000 columns": "1," * 3000,
}


@pytest.mark.parametrize("cause", REFUSED)
def test_refusals(tmp_path, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, REFUSED[cause])


def test_too_many_rows(tmp_path):
    with pytest.raises(InputError, match="limit of 5,000,000 rows"):
        read(tmp_path, "1\n" * (log_table.MAX_ROWS + 1))


KLIPPER = text(
    "Stats {t}: gcodein=0 mcu: awake=0.1 heater_bed: target=0 temp=20.5 pwm=0.000 print_time=7 "
    "extruder: target=0 temp={y} pwm={u} sysload=0.2\nStarting heater checks",
    "===== Config =====\n" + "".join(f"max_{i} = {i}\n" for i in range(900)),
)
INSTRUMENTS = {
    "plotter": (text("pwm:{u}\ttemp:{y}", "Hello\n"), {"sample_time": 0.5}),
    "units": (text("Time: {t} s  PWM: {u} % Oven temp = {y} C", ""), {}),
    "a label on each line": (text(">millis:{ms}\n>duty:{u}\n>speed:{y}", ""), {}),
    "json": (text('{{"t": {t}, "u": {u}, "y": {y}}}', ""), {}),
    "marlin": (
        text("ok T:{y} /0.0 B:20.0 /0.0 @:{u} B@:0", ""),
        {"sample_time": 0.5, "input": "@", "output": "T"},
    ),
    "sections": (KLIPPER, {"input": "extruder.pwm"}),
    "sections by key": (KLIPPER, {"output": "extruder temp"}),
    "stamped labels": (text("{at:%H:%M:%S.%f} -> pwm:{u},temp:{y}", ""), {}),
    "stamped header": (
        text("{at:%H:%M:%S.%f} -> {u} {y}", "23:59:49.0 -> Start\n23:59:49.1 -> u y\n"),
        {},
    ),
    "stamps and a clock": (
        text("[12:00:{i:02}.1] {ms},{u},{y}", "[12:00:00.0] millis,pwm,rpm\n"),
        {},
    ),
    "events": ("pwm: 5.0 50\n" + text("{t} {y}", ""), {"input_before": 10}),
    "a cell for each event": (
        CLEAN.replace(",10.0,", ",,").replace(",50.0,", ",,").replace("\n5.0,,", "\n5.0,50,"),
        {"input_before": 10},
    ),
    "names in a column": (
        text("u,{u},{at}", "entity,state,changed\n") + text("y,{y},{at}", ""),
        {},
    ),
    "increment in the header": (
        text("{u},{y},,", "CH1V,CH2V,t0 = -1s, tInc = 500ms\n"),
        {"input": 1, "output": 2},
    ),
    "rate in a preamble": (text("{i},{u},{y}", "Model,DSO\nSample Rate,2 Sa/s\nIndex,u,y\n"), {}),
    "channels by number": (text(header="x-axis,1,2\nsecond,Volt,Volt\n"), {"input": "CH1"}),
    "labview without time": (
        text(
            "\t{u}\t{y}",
            "LabVIEW Measurement\t\nDelta_X\t0,5\t0,5\n"
            "***End_of_Header***\t\t\nX_Value\tu\ty\tComment\n",
        ).replace(".", ","),
        {},
    ),
    "a date after midnight": (
        text("{at:%Y-%m-%d %H:%M:%S.%f},{u},{y}")
        .replace("2024-03-01 ", "")
        .replace("2024-03-02", "1900-01-01"),
        {},
    ),
}


@pytest.mark.parametrize("name", INSTRUMENTS)
def test_what_instruments_save(tmp_path, name):
    content, options = INSTRUMENTS[name]
    assert_clean(read(tmp_path, content, **options))


def test_a_key_in_several_sections_is_asked_for(tmp_path):
    with pytest.raises(InputError, match=r"several columns.*heater_bed\.pwm.*extruder\.pwm"):
        read(tmp_path, KLIPPER, input="pwm", output="temp")


@pytest.mark.parametrize("kind", ["beside", "values"])
def test_a_file_for_each_channel(tmp_path, kind):
    tables = []
    for name, key in (("CH1", "{u}"), ("CH2", "{y}")):
        lines = text(f",,,{{t}},{key},", "").splitlines(keepends=True)
        for i, setting in enumerate(["Record Length,40", "Sample Interval,0.5", f"Source,{name}"]):
            lines[i] = setting + lines[i][1:]
        path = tmp_path / f"{name}.csv"
        path.write_text("".join(lines) if kind == "beside" else text(key, "#dt=0.5\n"))
        tables.append(read_table(path))
    assert_clean(read_experiment(merged(tables)))


def test_matlab(tmp_path):
    path, (t, u, y) = tmp_path / "log.mat", np.transpose(ROWS)
    for content, options in (
        ({"out": {"time": t, "signals": {"values": np.column_stack([u, y])}}}, {"input": 2}),
        ({"Ts": 0.5, "u": u.astype("int16"), "y": y[:, None], "note": "run 3"}, {}),
    ):
        savemat(path, content, do_compression=True)
        assert_clean(read_experiment(read_table(path), **options))
    path.write_bytes(path.read_bytes()[:200])
    with pytest.raises(InputError, match="damaged"):
        read_table(path)


def test_a_column_that_only_rises_is_doubted(tmp_path):
    assert "sweep" in read(tmp_path, text(header="level,u,y\n")).warnings[0]
    with pytest.raises(InputError, match="no column looks like time"):
        read(tmp_path, text(header="Supply (V),u,y\n"))


def test_a_setpoint_as_the_only_input_is_doubted(tmp_path):
    assert "closed loop" in read(tmp_path, text(header="t,target,y\n")).warnings[0]

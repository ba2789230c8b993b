"""No command replaces a file of the user's, mixes two outputs, or leaves an old verdict behind."""

import errno
import fcntl
import json
import os
import re
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from xml.etree import ElementTree

import pytest
from matplotlib.figure import Figure

from superstable.frontend import generate, verify
from superstable.frontend.files import write as output
from superstable.frontend.plots.style import new_figure, save_figure

from shared_builds import shared_builds  # noqa: F401
from support import ROOT, cli, cli_json, spec, spec_file


@pytest.fixture
def out(tmp_path, monkeypatch):
    """The folder `out`, beside spec.toml in the current folder."""
    monkeypatch.chdir(tmp_path)
    generate(spec_file(tmp_path), "out")
    return Path("out")


def contents():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


def refused(*arguments):
    before = contents()
    error = cli_json(*arguments, status=2)["error"]
    assert contents() == before
    return error


COMMANDS = {
    "build": ["build", "spec.toml", "-o", "out"],
    "verify": ["verify", "out"],
    "hil": ["hil", "out", "--port", "absent"],
    "replay": ["replay", "out", "log.csv"],
}
PYTEST_JUNIT = '<testsuites><testsuite name="pytest" tests="0"/></testsuites>'


@pytest.mark.parametrize("command", COMMANDS)
def test_junit_replaces_only_its_own_file(out, command):
    Path("log.csv").write_text("r,y,u\n0,0,0\n")
    Path("pytest.xml").write_text(PYTEST_JUNIT)
    Path("odd.xml").write_text('<?xml version="1.0" encoding="unheard-of"?><a/>')
    Path("link.xml").symlink_to("spec.toml")
    for path in contents():
        assert "would be replaced" in refused(*COMMANDS[command], "--junit", path)
    os.mkfifo("pipe")
    assert "pipe" in refused(*COMMANDS[command], "--junit", "pipe")
    assert "is a folder" in refused(*COMMANDS[command], "--junit", "out")


@pytest.mark.parametrize("name", ["heater.c", "heater.h", "heater.json", "report/heater.html"])
@pytest.mark.slow
def test_junit_does_not_replace_what_the_same_run_writes(out, name):
    cli_json("build", "spec.toml", "-o", "new", "--report", "--junit", f"new/{name}", status=2)
    assert not any(data.startswith(b"<?xml") for data in contents().values())


def test_junit_fills_an_empty_file_and_follows_a_link(out):
    Path("empty").touch()
    Path("link").symlink_to("empty")
    for _ in range(2):
        cli_json("verify", out, "--junit", "link")
        assert ElementTree.parse("empty").findall(".//testcase")
    assert Path("link").is_symlink()


@pytest.mark.parametrize(
    ("arguments", "status"),
    [
        (["verify", "absent"], 2),
        (["verify"], 2),
        (["verify", "out", "--no-such-flag"], 2),
        (["verfy", "out"], 2),
        (COMMANDS["hil"], 2),
        ([*COMMANDS["hil"], "--steps", "many"], 2),
        (COMMANDS["replay"], 2),
        (["build", "infeasible/spec.toml", "-o", "out"], 3),
        (COMMANDS["verify"], 4),
    ],
    ids=str,
)
def test_an_old_junit_file_does_not_survive_an_error(out, monkeypatch, arguments, status):
    Path("infeasible").mkdir()
    spec_file(Path("infeasible"), design={"method": "fixed-poles", "order": 1}, controller=None)
    cli_json("verify", out, "--junit", "old.xml")
    passing = Path("old.xml").read_bytes()
    monkeypatch.setenv("CC", "no-such-compiler")
    for flag in (["--junit", "old.xml"], ["--junit=old.xml"]):
        Path("old.xml").write_bytes(passing)
        assert cli(*arguments, *flag).exit_code == status
        assert not Path("old.xml").exists()


@pytest.mark.parametrize("suffix", ["png", "svg", "pdf"])
def test_a_plot_replaces_only_a_figure_of_ours(out, suffix):
    path, users = Path(f"figure.{suffix}"), Figure()
    users.subplots().plot([1, 2])
    users.savefig(path)
    log = ROOT / "examples/heater_log.csv"
    for command in (["sweep", "spec.toml"], ["identify", log, "-o", "new.toml", "--force"]):
        assert "would be replaced" in refused(*command, "--plot", path)
    path.unlink()
    versions = set()
    for height in (1, 2):
        figure, (axes,) = new_figure()
        axes.plot([0, height])
        save_figure(figure, path)
        versions.add(path.read_bytes())
    assert len(versions) == 2


@pytest.mark.parametrize("path", ["spec.toml", "out/heater.c", "out/heater.json"])
def test_no_output_flag_replaces_the_spec_or_the_output(out, path):
    log = ROOT / "examples/heater_log.csv"
    for command in (["init"], ["report", out], ["identify", log], ["build", "spec.toml"]):
        assert path in refused(*command, "-o", path)


@pytest.mark.usefixtures("no_layout")
def test_a_pipe_is_not_replaced(out):
    os.mkfifo("pipe")
    assert "pipe" in refused("report", out, "-o", "pipe")
    assert Path("pipe").is_fifo()


def test_the_failing_input_replaces_only_an_earlier_one(out):
    source, saved = out / "heater.c", out / "failed/heater-input.csv"
    source.write_text(source.read_text().replace("_E0 INT32_C(", "_E0 INT32_C(999 + "))
    for _ in range(2):
        assert "The failing input is in" in cli("verify", out).stderr
    saved.write_text(mine := saved.read_text() + "# my notes\n")
    done = cli("verify", out)
    assert (done.exit_code, saved.read_text()) == (1, mine)
    assert "was not saved" in done.stderr


def strip_comments(path):
    text = re.sub(r"/\*.*?\*/", "", path.read_text(), flags=re.DOTALL)
    path.write_bytes(text.replace(" = ", "=").replace("\n", "\r\n").encode())


@pytest.mark.parametrize("name", ["heater.c", "heater.h", "heater.json"])
def test_a_hand_written_file_beside_old_output_is_kept(out, name):
    (out / name).write_text('{"name": "mine"}' if "json" in name else "int mine;")
    assert f"{name}: was not written by superstable" in refused(*COMMANDS["build"])


def test_c_that_was_taken_over_and_changed_is_kept(out):
    strip_comments(out / "heater.c")
    with (out / "heater.c").open("a") as stream:
        stream.write("int mine;\n")
    assert "heater.c: was not written" in refused(*COMMANDS["build"])


@pytest.mark.parametrize("source", [spec(), ROOT / "examples/two_heaters.toml"], ids=["1", "2x2"])
def test_c_without_its_comments_is_still_ours(tmp_path, source):
    files = generate(source, tmp_path).files
    for name in files:
        strip_comments(tmp_path / name)
    generate(source, tmp_path)
    assert {name: (tmp_path / name).read_text() for name in files} == files


@pytest.mark.parametrize("kept", [0, 5, 500])
def test_a_manifest_that_was_cut_off_is_written_again(out, kept):
    whole = (out / "heater.json").read_text()
    (out / "heater.json").write_text(whole[:kept])
    generate("spec.toml", out)
    assert (out / "heater.json").read_text() == whole


def test_two_writers_do_not_mix_their_files(tmp_path, monkeypatch):
    """The first writer pauses after one file, for the second to overtake it if it can."""
    first, second = (generate(spec(controller__kp=kp, signals__step=kp / 9)) for kp in (8.0, 9.0))
    paused, overtaken, replace = threading.Event(), threading.Event(), Path.replace

    def pausing(draft, path):
        replace(draft, path)
        if not paused.is_set():
            paused.set()
            overtaken.wait(0.5)

    def write(result):
        output.write_all(tmp_path, result.files | {"heater.json": json.dumps(result.manifest)})

    monkeypatch.setattr(Path, "replace", pausing)
    with ThreadPoolExecutor() as pool:
        slow = pool.submit(write, first)
        assert paused.wait(60)
        write(second)
        overtaken.set()
        slow.result()
    assert sorted(os.listdir(tmp_path)) == ["heater.c", "heater.h", "heater.json"]
    assert {name: (tmp_path / name).read_text() for name in second.files} == second.files
    assert verify(tmp_path).verdict == "proved"


def test_a_folder_that_stays_locked_is_an_error(out, monkeypatch):
    monkeypatch.setattr(output, "_LOCK_SECONDS", 0.05)
    spec_file(Path(), controller__kp=8.0)
    handle = os.open(out, os.O_RDONLY)
    fcntl.flock(handle, fcntl.LOCK_EX)
    assert "locked" in refused("generate", "spec.toml", "-o", out)
    os.close(handle)


def test_a_file_system_without_locks_can_be_written(tmp_path, monkeypatch):
    def unsupported(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(fcntl, "flock", unsupported)
    output.write_one(tmp_path / "file", "text")
    assert (tmp_path / "file").read_text() == "text"


@pytest.mark.parametrize(
    ("command", "row"),
    [
        *(("verify out --replay", row) for row in ('"step,1,2,3', 'step,1",2,3', 'step,1,2,"3')),
        *(("replay out", row) for row in ('"step,1,2,3', 'step,"1,2,3', 'step,1",2,3')),
    ],
)
def test_a_stray_quote_in_a_replay_file_is_named_by_its_line(out, command, row):
    Path("log.csv").write_text(f"call,r,y,u\nstep,0,0,0\n{row}\n" + "step,0,0,0\n" * 20_000)
    assert "log.csv: line 3" in refused(*command.split(), "log.csv")

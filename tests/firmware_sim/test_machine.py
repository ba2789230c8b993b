"""A fault of the machine is named as such, and a fault of the C still fails."""

import errno
import os
import resource
import select
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from types import SimpleNamespace

import pytest

from superstable.designer import SuperstableError
from superstable.firmware_sim import FirmwareError, Simulator
from superstable.firmware_sim.host import child_process, compiler
from superstable.firmware_sim.open_loop import open_loop_calls
from superstable.frontend.commands import build
from superstable.frontend.results.manifest_reader import load

from support import ROOT, cli_json, script

STORED = ROOT / "tests/released/ab1665d/heater_pid"
PROGRAM = load(STORED / "heater_pid.json").program
CALLS = open_loop_calls(PROGRAM, length=4)
LIBC = "int raise(int), kill(int, int), usleep(unsigned), mkdir(const char *, unsigned);\n"


def slow(value):
    return pytest.param(value, marks=pytest.mark.slow)


def files(statement=""):
    """The stored C, with a statement at the start of _init."""
    found = {path.name: path.read_text() for path in STORED.glob("*.[ch]")}
    source = found["heater_pid.c"]
    at = source.index("{", source.index("void heater_pid_init")) + 1
    return found | {"heater_pid.c": LIBC + source[:at] + statement + source[at:]}


def outputs(statement=""):
    with Simulator("heater_pid", files(statement), PROGRAM) as simulator:
        return simulator.run(CALLS).outputs.tolist()


def once(folder, statement):
    """C that runs the statement only in the first process that gets there."""
    return f'if (mkdir("{folder / "reached"}", 0700) == 0) {{ {statement} }}'


def machine_fault(words, function=outputs, *arguments):
    with pytest.raises(SuperstableError, match=words) as caught:
        function(*arguments)
    assert caught.value.exit_status == 4


@pytest.fixture(scope="module")
def expected():
    return outputs()


@pytest.fixture
def in_worker(tmp_path, monkeypatch):
    """A function that has each new worker run some code in place of the module ctypes."""
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)
    return (tmp_path / "ctypes.py").write_text


def test_a_noexec_folder_is_named(monkeypatch):
    monkeypatch.setattr(os, "statvfs", lambda _: SimpleNamespace(f_flag=os.ST_NOEXEC))
    machine_fault("noexec.*set TMPDIR")


def test_a_library_that_the_system_refuses_to_load_gives_no_verdict(in_worker, tmp_path):
    refusal = "OSError('library.so: failed to map segment from shared object')"
    in_worker(f"def CDLL(_): raise {refusal}\nclass c_char: from_buffer = id")
    error = cli_json("verify", shutil.copytree(STORED, tmp_path / "out"), status=4)["error"]
    assert "programs cannot be run from it (failed to map segment" in error


def test_a_worker_that_cannot_start_is_named(in_worker):
    in_worker("raise ImportError")
    machine_fault("did not start")


@pytest.mark.parametrize("name", ["SIGKILL", "SIGSTOP"])
def test_a_worker_that_is_killed_or_stopped_is_replaced(name, tmp_path, monkeypatch, expected):
    monkeypatch.setattr(child_process, "_PATIENCE", 1.0)
    assert outputs(once(tmp_path, f"raise({signal.Signals[name]:d});")) == expected


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGTERM])
def test_a_worker_that_is_killed_again_is_named(number):
    machine_fault("killed from outside", outputs, f"raise({number:d});")


def test_a_crash_is_not_forgiven_by_a_second_try(tmp_path):
    with pytest.raises(FirmwareError, match="the C crashed"):
        outputs(once(tmp_path, f"raise({signal.SIGSEGV:d});"))


def test_an_undefined_symbol_is_the_fault_of_the_c():
    with pytest.raises(FirmwareError, match="absent"):
        outputs("extern void absent(void); absent();")


def test_a_compiler_that_is_killed_is_run_again(tmp_path):
    text = "import os\nif not os.path.exists('ran'): os.mkdir('ran'); os.kill(os.getpid(), 9)"
    assert compiler.run([str(script(tmp_path / "cc", text))], tmp_path) == ""


@pytest.mark.parametrize(
    ("message", "words"),
    [
        ("cc: fatal error: Killed signal terminated program cc1", "killed from outside"),
        ("ld: final link failed: No space left on device", "No space left.*set TMPDIR"),
    ],
)
def test_a_compiler_that_the_machine_fails_does_not_blame_the_c(tmp_path, message, words):
    command = [str(script(tmp_path / "cc", f"exit({message!r})"))]
    machine_fault(words, compiler.run, command, tmp_path)


@pytest.mark.parametrize(
    ("owner", "name"), [(tempfile, "mkdtemp"), (Path, "write_bytes"), (child_process.mmap, "mmap")]
)
def test_a_full_temporary_folder_is_named(monkeypatch, owner, name):
    original = getattr(owner, name)

    def full(*arguments, **options):
        if arguments[:1] == (-1,):  # memory that no file backs
            return original(*arguments)
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(owner, name, full)
    machine_fault("temporary folder .* No space left on device; set TMPDIR")


def test_a_lack_of_memory_is_an_error(monkeypatch):
    monkeypatch.setattr(build, "design", lambda _: bytes(1 << 60))
    assert cli_json("design", "spec.toml", status=4)["error"] == "out of memory"


def start(folder, *arguments, **options):
    """Start Python in a process group of its own, with the temporary folder FOLDER/scratch."""
    (folder / "scratch").mkdir()
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True} | options
    env = os.environ | {"TMPDIR": str(folder / "scratch")}
    command = [sys.executable, *map(str, arguments)]
    return subprocess.Popen(command, env=env, start_new_session=True, **options)


def edited(folder, statement):
    out = shutil.copytree(STORED, folder / "out")
    (out / "heater_pid.c").write_text(files(statement)["heater_pid.c"])
    return out


def test_a_limit_on_the_size_of_files_is_an_error(tmp_path):
    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))

    arguments = "-B", "-m", "superstable.frontend", "verify", edited(tmp_path, "")
    child = start(tmp_path, *arguments, preexec_fn=limit)
    assert child.communicate()[1].startswith(f"error: the temporary folder {tmp_path}/scratch ")
    assert child.returncode == 4
    assert not list((tmp_path / "scratch").iterdir())


@pytest.mark.parametrize("argument", ["--version", "--help", "schema"])
def test_a_full_standard_output_is_an_error(tmp_path, argument):
    with open("/dev/full", "w") as full:
        child = start(tmp_path, "-m", "superstable.frontend", argument, stdout=full)
    error = child.communicate()[1]
    assert error == "error: standard output cannot be written: No space left on device\n"
    assert child.returncode == 4


# Each suspends its own process group, and is a little slow afterwards.
SUSPENDED = {
    "the C": """
from test_machine import *
child_process._PATIENCE = 1.5
print(bool(outputs("static int n; if (!n++) { kill(0, %d); usleep(100000); }" % signal.SIGSTOP)))
""",
    "a compiler": """
import sys
from superstable.firmware_sim.host import compiler
compiler._SECONDS = 1.5
code = "import os, signal, time; os.kill(0, signal.SIGSTOP); time.sleep(0.1)"
print(compiler.run([sys.executable, "-S", "-c", code], ".") == "")
""",
    "a plant": """
import os, signal, time, types
from superstable.firmware_sim.plants.experiment import ScenarioExperiment
def work():
    time.sleep(0.2)
    os.kill(0, signal.SIGSTOP)
    time.sleep(0.2)
    return True
experiment = types.SimpleNamespace(timeout=1.5, count=1)
print(ScenarioExperiment.watched(experiment, "", work, lambda: 0, id))
""",
}


@pytest.mark.parametrize("what", ["the C", slow("a compiler"), slow("a plant")])
def test_a_suspension_longer_than_the_time_limit_is_no_hang(tmp_path, monkeypatch, what):
    for folder in (Path(__file__).parent, ROOT / "tests/helpers"):
        monkeypatch.setenv("PYTHONPATH", str(folder), prepend=os.pathsep)
    child = start(tmp_path, "-c", SUSPENDED[what])
    events = os.WSTOPPED | os.WEXITED | os.WNOWAIT
    while os.waitid(os.P_PID, child.pid, events).si_code == os.CLD_STOPPED:
        time.sleep(1.6)
        os.killpg(child.pid, signal.SIGCONT)
    assert child.communicate() == ("True\n", "")


@pytest.mark.parametrize("number", [signal.SIGTERM, slow(signal.SIGKILL)], ids=lambda x: x.name)
def test_no_spinning_worker_outlives_the_command(tmp_path, number):
    os.mkfifo(pipe := tmp_path / "pipe")
    reader = os.open(pipe, os.O_RDONLY | os.O_NONBLOCK)
    spin = "int open(const char *, int, ...); long write(int, const char *, unsigned long);"
    spin += f'write(open("{pipe}", {os.O_WRONLY}), ".", 1); for (;;) {{ }}'
    code = f"import runpy, {child_process.__name__} as host; host._GRACE = 0.2\n"
    code += "runpy.run_module('superstable.frontend', run_name='__main__')"
    child = start(tmp_path, "-c", code, "verify", edited(tmp_path, spin))

    def read():
        return os.read(reader, 1) if select.select([reader], [], [], 60)[0] else None

    heard = read()
    child.send_signal(number)
    printed = child.communicate()
    if (after := read()) is None:  # The pipe ends when the worker does.
        os.killpg(child.pid, signal.SIGKILL)
    os.close(reader)
    assert (heard, after) == (b".", b"")
    if number == signal.SIGTERM:
        assert (child.returncode, "".join(printed).strip()) == (143, "")
        assert not list((tmp_path / "scratch").iterdir())

"""What Windows does differently, imitated here."""

import os
import tempfile
from types import SimpleNamespace

from superstable.firmware_sim.host import child_process
from superstable.frontend import build

from support import script, spec

LAUNCHER = """import os, subprocess, sys
status = subprocess.call([sys.executable, *sys.argv[1:]])
print(status, os.path.exists(sys.argv[-1]), file=open(sys.argv[0] + ".log", "a"))
"""


def test_a_worker_behind_a_launcher_has_ended_before_its_library_is_deleted(tmp_path, monkeypatch):
    launcher = script(tmp_path / "python", LAUNCHER)
    monkeypatch.setattr(child_process, "sys", SimpleNamespace(executable=str(launcher)))
    monkeypatch.setattr(child_process, "_GRACE", 60)
    assert build(spec()).verdict == "proved"
    assert set((tmp_path / "python.log").read_text().splitlines()) == {"0 True"}


def test_a_library_that_cannot_be_deleted_does_not_cost_the_result(tmp_path, monkeypatch):
    build(spec())  # Finds the compiler.
    unlink = os.unlink

    def held(path, **options):
        if os.path.basename(path) == "library.so":
            raise PermissionError(13, "Access is denied", path)
        unlink(path, **options)

    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.setattr(os, "unlink", held)
    assert build(spec()).verdict == "proved"
    assert list(tmp_path.glob("*/*/library.so"))

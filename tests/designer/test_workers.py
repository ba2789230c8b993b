"""Tasks on other cores give what this process would, whatever becomes of a worker."""

import logging
import os
import sys
import tomllib

import pytest
from worker_tasks import dies_elsewhere, never_ends_elsewhere, where

from superstable.designer import InputError, workers
from superstable.frontend import Spec, generate

from support import ROOT


def test_a_worker_takes_a_task_and_is_gone_afterwards(tmp_path):
    with workers.processes(2):
        mine, other = workers.each(where, [(tmp_path / "done", x) for x in (False, True)])
    assert mine == os.getpid() != other
    with pytest.raises(ProcessLookupError):
        os.kill(other, 0)


def test_the_task_of_a_worker_that_dies_is_done_here(tmp_path):
    tasks = [(os.getpid(), tmp_path / "done", x) for x in (False, True)]
    with workers.processes(2):
        assert list(workers.each(dies_elsewhere, tasks)) == [False, True]


def test_without_an_interpreter_to_start_all_is_done_here(monkeypatch):
    monkeypatch.setattr(sys, "executable", "no such program")
    with workers.processes(3):
        assert list(workers.each(pow, [(2, i) for i in range(5)])) == [1, 2, 4, 8, 16]


def test_a_task_raises_only_in_its_turn():
    with workers.processes(2):
        results = workers.each(divmod, [(7, 2), (9, 2), (1, 0), (1, 1)])
        assert [next(results), next(results)] == [(3, 1), (4, 1)]
        with pytest.raises(ZeroDivisionError):
            next(results)


def test_a_task_that_is_given_up_does_not_keep_its_worker(tmp_path):
    tasks = [(os.getpid(), tmp_path / "begun", x) for x in (False, True)]
    with workers.processes(2):
        next(workers.each(never_ends_elsewhere, tasks))
        mine, other = workers.each(where, [(tmp_path / "done", x) for x in (False, True)])
    assert mine != other


@pytest.mark.parametrize("setting", ["0", "two", "-1", "9999"])
def test_a_wrong_count_is_named(monkeypatch, setting):
    monkeypatch.setenv("SUPERSTABLE_JOBS", setting)
    with pytest.raises(InputError, match="SUPERSTABLE_JOBS"):
        workers.cores()


@pytest.mark.slow
@pytest.mark.parametrize("path", ["examples/motor_current.toml", "benchmarks/jobs/servo.toml"])
def test_the_files_do_not_depend_on_the_number_of_processes(path, caplog):
    tables, results = tomllib.loads((ROOT / path).read_text("utf-8")), []
    caplog.set_level(logging.DEBUG, workers.__name__)
    for count in (1, 3):
        with workers.processes(count):
            results.append(generate(Spec.from_dict(tables)))
    assert results[0].manifest == results[1].manifest
    assert results[0].files == results[1].files
    assert "a worker failed" not in caplog.text

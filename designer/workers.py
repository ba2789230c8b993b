"""Spread independent tasks over the processor's cores, with the same results on any number.

A task is a function at the top of a module, with arguments that can be pickled. Its result must
depend on those alone. Workers are fresh interpreters, since HiGHS can hang after a fork; unlike
those of `multiprocessing`, they do not run the user's script again. This process works too, and
never waits for a worker to start. Whatever fails in a worker is done again here.
"""

from __future__ import annotations

import contextlib
import logging
import os
import pickle
import signal
import subprocess
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import ContextVar
from importlib import import_module
from typing import Any, TypeVar

from .errors import InputError

_Result = TypeVar("_Result")
_log = logging.getLogger(__name__)
_START = f"import sys; sys.path[:] = sys.argv[1:]; from {__name__} import serve; serve()"


def cores(most: int = 256) -> int:
    """How many processes to use: SUPERSTABLE_JOBS, or else one for each core up to `most`."""
    if setting := os.environ.get("SUPERSTABLE_JOBS", "").strip():
        if not (setting.isdecimal() and 1 <= int(setting) <= 256):
            raise InputError(f"is {setting!r}, not a count from 1 to 256", "SUPERSTABLE_JOBS")
        return int(setting)
    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(usable or 1, most)


def serve() -> None:
    """A worker's life: answer each pickled task until the input ends."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The parent ends it.
    requests, answers = os.fdopen(0, "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # Whatever a library prints must not reach the answers.
    with contextlib.suppress(EOFError):
        while True:
            function, arguments = pickle.load(requests)
            try:
                answer = pickle.dumps((True, function(*arguments)))
            except Exception as error:
                answer = pickle.dumps((False, repr(error)))
            answers.write(answer)
            answers.flush()


def _load(*modules: str) -> None:
    for name in modules:
        import_module(name)


class _Pool:
    """Each of its threads passes tasks to a worker of its own, which starts when first needed."""

    def __init__(self, count: int) -> None:
        self.count = count
        self._threads = ThreadPoolExecutor(count, initializer=self._start)
        self._own, self._lock = threading.local(), threading.Lock()
        self._children, self._closed = list[subprocess.Popen[bytes]](), False
        self._modules = set[str]()  # those of the tasks so far, which a new worker loads first
        self._busy: dict[Future[Any], subprocess.Popen[bytes]] = {}

    def _start(self) -> None:
        with contextlib.suppress(Exception):  # Then the caller does the tasks.
            with self._lock:
                if self._closed:
                    return
                self._own.child = subprocess.Popen(
                    [sys.executable, "-P", "-c", _START, *sys.path],
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    stderr=subprocess.DEVNULL,
                )
                self._children.append(self._own.child)
            self._ask(_load, tuple(self._modules))

    def _ask(self, function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
        child = self._own.child
        child.stdin.write(pickle.dumps((function, arguments)))
        child.stdin.flush()
        done, answer = pickle.load(child.stdout)
        if not done:
            raise RuntimeError(answer)
        return answer

    def submit(self, function: Callable[..., Any], arguments: tuple[Any, ...]) -> Future[Any]:
        future = Future[Any]()
        self._modules.add(function.__module__)
        self._threads.submit(self._run, future, function, arguments)
        return future

    def _run(
        self, future: Future[Any], function: Callable[..., Any], arguments: tuple[Any, ...]
    ) -> None:
        with self._lock:
            if not (hasattr(self._own, "child") and future.set_running_or_notify_cancel()):
                return
            self._busy[future] = self._own.child
        try:
            future.set_result(self._ask(function, arguments))
        except Exception as error:
            future.set_exception(error)
        with self._lock:
            dropped = self._busy.pop(future, None) is None
        if dropped:
            self._start()

    def drop(self, future: Future[Any]) -> None:
        """Give up a task. If a worker has begun it, that is replaced."""
        with self._lock:
            if not (future.cancel() or future.done()):
                self._busy.pop(future).kill()

    def close(self) -> None:
        with self._lock:
            self._closed = True
        for child in self._children:
            child.kill()
        self._threads.shutdown(cancel_futures=True)
        for child in self._children:
            with contextlib.suppress(OSError), child:
                pass  # Leaving the block closes the pipes and waits.


_pool: ContextVar[_Pool | None] = ContextVar("pool", default=None)


@contextlib.contextmanager
def processes(count: int) -> Iterator[None]:
    """Within it, `each` uses this many processes, counting this one. Outside, it uses only this."""
    pool = _Pool(count - 1) if count > 1 else None
    token = _pool.set(pool)
    try:
        yield
    finally:
        _pool.reset(token)
        if pool:
            pool.close()


def prepare(*modules: str) -> None:
    """Start the workers now, and have them import these modules of the package."""
    if pool := _pool.get():
        for _ in range(pool.count):
            pool.submit(_load, tuple(f"superstable.{name}" for name in modules))


def each(function: Callable[..., _Result], tasks: Iterable[tuple[Any, ...]]) -> Iterator[_Result]:
    """As `itertools.starmap`. Tasks may be done ahead of their turn, but raise only in it."""
    tasks, pool, ready = list(tasks), _pool.get(), dict[int, _Result]()
    futures = [pool.submit(function, x) if pool and i else Future() for i, x in enumerate(tasks)]
    try:
        for i, future in enumerate(futures):
            if not future.cancel():  # A worker has it. Meanwhile, do the later ones.
                for j in range(i + 1, len(tasks)):
                    if future.done():
                        break
                    if j not in ready and futures[j].cancel():
                        with contextlib.suppress(Exception):
                            ready[j] = function(*tasks[j])
                if error := future.exception():
                    _log.debug("a worker failed in %s: %r", function.__name__, error)
                else:
                    ready[i] = future.result()
            yield ready.pop(i) if i in ready else function(*tasks[i])
    finally:
        if pool:
            for future in reversed(futures):
                pool.drop(future)

"""Tasks in a module that a worker can import."""

import os
import time


def where(flag, last):
    """The first task waits until a worker has done the last."""
    if last:
        flag.touch()
    deadline = time.monotonic() + 120
    while not flag.exists() and time.monotonic() < deadline:
        time.sleep(0.01)
    return os.getpid()


def dies_elsewhere(parent, flag, last):
    if where(flag, last) != parent:
        os._exit(1)
    return last


def never_ends_elsewhere(parent, flag, last):
    while where(flag, last) != parent:
        time.sleep(1)

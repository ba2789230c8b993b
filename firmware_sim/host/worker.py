"""Calls into a compiled library from a process of its own, which may crash or be killed.

Run as a script. A request is a pickled library's path, the name of a function, that of a file that
both processes map, and the offset of each argument in it. The answer is one byte once the
library is loaded and another once the function returns, or "!" and why it could not be loaded.
"""

import mmap
import os
import pickle
import sys
import threading
import time
from functools import cache, lru_cache

import cffi

_DECLARATIONS = """
void superstable_run_calls(void *, void *, void *, void *, void *);
void superstable_run_loop(void *, void *, void *, void *, void *, void *, void *, void *,
                          void *, void *, void *, void *, void *);
void superstable_run_plant(void *, void *, void *, void *, void *);
void superstable_plant_call(void *, void *);
void superstable_share(void *);
"""


def _end_with(parent: int) -> None:
    """Exit once the parent has gone, even if the C is in an endless loop."""
    while os.getppid() == parent:
        time.sleep(0.2)
    os._exit(1)


def serve(folder: str) -> None:
    requests, answers = os.fdopen(0, "rb"), os.fdopen(os.dup(1), "wb", buffering=0)
    os.dup2(2, 1)  # Whatever the C prints must not reach the answers.
    threading.Thread(target=_end_with, args=[os.getppid()], daemon=True).start()
    ffi = cffi.FFI()
    ffi.cdef(_DECLARATIONS)

    @lru_cache(maxsize=1)
    def shared(name: str) -> cffi.FFI.CData:
        with open(os.path.join(folder, name), "r+b") as stream:
            return ffi.from_buffer(mmap.mmap(stream.fileno(), 0))

    progress = shared("progress")

    @cache
    def loaded(path: str) -> object:
        if hasattr(library := ffi.dlopen(path), "superstable_share"):
            library.superstable_share(progress)
        return library

    while True:
        try:
            path, function, name, offsets = pickle.load(requests)
            library, memory = loaded(path), shared(name)
        except EOFError:
            return
        except OSError as error:
            answers.write(f"!{error}".encode(errors="replace"))
            return
        answers.write(b".")
        getattr(library, function)(*(memory + offset for offset in offsets))
        answers.write(b".")


if __name__ == "__main__":
    serve(sys.argv[1])

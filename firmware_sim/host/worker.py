"""Calls into a compiled library from a process of its own, which may crash or be killed.

Run as a script. A request is a pickled library's path, the name of a function, that of a file that
both processes map, and the offset of each argument in it. The answer is one byte.
"""

import mmap
import os
import pickle
import sys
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


def serve(folder: str) -> None:
    requests, answers = os.fdopen(0, "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # Whatever the C prints must not reach the answers.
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
        except EOFError:
            return
        getattr(loaded(path), function)(*(shared(name) + offset for offset in offsets))
        answers.write(b".")
        answers.flush()


if __name__ == "__main__":
    serve(sys.argv[1])

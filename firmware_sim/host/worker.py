"""Calls into a compiled library from a process of its own, which may crash or be killed.

Run as a script. A request is a pickled library's path, the name of a function, that of a file that
both processes map, and the offset of each argument in it. The answer is one byte once the
library is loaded and another once the function returns, or "!" and why it could not be loaded.
It imports only the standard library, so that it starts quickly.
"""

import ctypes
import mmap
import os
import pickle
import sys
import threading
import time
from functools import cache, lru_cache


def _end_with(parent: int) -> None:
    """Exit once the parent has gone, even if the C is in an endless loop."""
    while os.getppid() == parent:
        time.sleep(0.2)
    os._exit(1)


def serve(folder: str) -> None:
    requests, answers = os.fdopen(0, "rb"), os.fdopen(os.dup(1), "wb", buffering=0)
    os.dup2(2, 1)  # Whatever the C prints must not reach the answers.
    threading.Thread(target=_end_with, args=[os.getppid()], daemon=True).start()

    @lru_cache(maxsize=1)
    def shared(name: str) -> ctypes.c_char:
        with open(os.path.join(folder, name), "r+b") as stream:
            return ctypes.c_char.from_buffer(mmap.mmap(stream.fileno(), 0))

    progress = shared("progress")

    @cache
    def loaded(path: str) -> ctypes.CDLL:
        if hasattr(library := ctypes.CDLL(path), "superstable_share"):
            library.superstable_share(ctypes.byref(progress))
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
        getattr(library, function)(*(ctypes.byref(memory, offset) for offset in offsets))
        answers.write(b".")


if __name__ == "__main__":
    serve(sys.argv[1])

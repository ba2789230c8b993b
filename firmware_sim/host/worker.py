"""Calls into a compiled library from a process of its own, which may crash or be killed.

Run as a script. A request is the pickled (function, sizes of the inputs, sizes of the outputs),
then the inputs' bytes. The answer is the outputs' bytes.
"""

import mmap
import os
import pickle
import sys

import cffi

_DECLARATIONS = """
void superstable_run_calls(void *, void *, void *, void *, void *);
void superstable_run_loop(void *, void *, void *, void *, void *, void *, void *, void *,
                          void *, void *, void *, void *, void *);
void superstable_run_plant(void *, void *, void *, void *, void *);
void superstable_plant_call(void *, void *);
void superstable_share(void *);
"""


def serve(path: str) -> None:
    requests, answers = os.fdopen(0, "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # Whatever the C prints must not reach the answers.
    ffi = cffi.FFI()
    ffi.cdef(_DECLARATIONS)
    library = ffi.dlopen(path)
    with open(os.path.join(os.path.dirname(path), "progress"), "r+b") as stream:
        progress = ffi.from_buffer(mmap.mmap(stream.fileno(), 0))
    if hasattr(library, "superstable_share"):
        library.superstable_share(progress)
    while True:
        try:
            function, inputs, outputs = pickle.load(requests)
        except EOFError:
            return
        buffers = [bytearray(size) for size in (*inputs, *outputs)]
        for buffer in buffers[: len(inputs)]:
            requests.readinto(buffer)
        getattr(library, function)(*map(ffi.from_buffer, buffers))
        answers.writelines(buffers[len(inputs) :])
        answers.flush()


if __name__ == "__main__":
    serve(sys.argv[1])

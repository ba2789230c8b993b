"""The errors that the tool raises on purpose, each with its exit status."""

from collections.abc import Iterator
from contextlib import contextmanager


class SuperstableError(Exception):
    """A failure with a message meant for the user."""

    exit_status = 1


class InputError(SuperstableError, ValueError):
    """The input is wrong.

    Args:
        cause: what is wrong, and how to correct it.
        key: the offending spec key or argument, if there is one.
    """

    exit_status = 2

    def __init__(self, cause: str, key: str = "") -> None:
        super().__init__(f"{key}: {cause}" if key else cause)
        self.cause = cause
        self.key = key


@contextmanager
def under_key(key: str) -> Iterator[None]:
    """Report an `InputError` that is raised inside under this key, in place of its own."""
    try:
        yield
    except InputError as error:
        raise InputError(error.cause, key) from None


class InfeasibleError(SuperstableError, RuntimeError):
    """No controller or number format was found that meets the spec."""

    exit_status = 3


class SolverError(InfeasibleError):
    """The solver gave up, which says nothing on whether a solution exists."""


class UnstableError(SuperstableError, ArithmeticError):
    """A system that must be stable, such as for a norm, could not be proved stable."""


class MachineError(SuperstableError, RuntimeError):
    """This computer failed, such as by a full disk. That says nothing about the controller."""

    exit_status = 4


class MissingToolError(MachineError):
    """A compiler, emulator or optional package is needed and absent."""

"""The released import path of `Transfer`, which here has the method `controller`."""

from .methods.discretise import ControllerTransfer as Transfer

__all__ = ["Transfer"]

"""Choose a structure and number formats, prove bounds for them, and render the C."""

from .certificate import Certificate, certify
from .implementation import Implementation
from .options import Options
from .render import render
from .selection import implement

__all__ = ["Certificate", "Implementation", "Options", "certify", "implement", "render"]

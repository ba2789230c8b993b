"""Tests of a running controller against the reference and against its bounds."""

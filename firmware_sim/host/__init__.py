"""Compile the C for this computer, and run it around a simulated plant."""

"""Compile the C for a microcontroller, and run it in an emulator."""

"""What acts on the linear loop: saturation, clipping, rounding and changes of the plant."""

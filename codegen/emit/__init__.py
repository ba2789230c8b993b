"""Write a controller as C."""

"""Run scenarios around a plant that the user supplies."""

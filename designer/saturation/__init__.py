"""Design for a saturating actuator: the anti-windup, and the large moves that judge it."""

"""The prover. It imports no design method, solver or template."""

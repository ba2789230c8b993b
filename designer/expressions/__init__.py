"""Parse a formula to a tree, and evaluate the tree in any arithmetic. Nothing is run as code."""

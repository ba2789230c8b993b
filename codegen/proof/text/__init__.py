"""The claims in sentences, and the comparison of files with what was proved."""

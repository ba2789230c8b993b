"""What a command finds: checks, warnings, and the manifest that stores them."""

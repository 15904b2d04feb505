"""The public functions, which check, convert and broadcast their arguments."""

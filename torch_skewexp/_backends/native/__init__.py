"""The backends that call the C libraries, which are installed in this folder."""

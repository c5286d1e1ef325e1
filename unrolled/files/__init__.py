"""Reading and writing problems and designs."""

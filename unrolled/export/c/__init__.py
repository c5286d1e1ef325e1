"""The C export: its source, its compiler and its caller."""

"""Starts: who serves whom, the zero-forcing design for that schedule, and a caller's own design."""

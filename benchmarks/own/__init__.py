"""Objectives, constraints and variables of a user's own, with a judge that shares no code with the package."""

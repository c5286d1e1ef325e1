"""The methods that the solver is timed against. They share no code with the package."""

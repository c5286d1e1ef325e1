"""The picture of a design, and what all plots share."""

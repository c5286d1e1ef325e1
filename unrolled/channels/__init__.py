"""Generated channels and scenarios."""

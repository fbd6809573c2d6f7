"""What each plot draws."""

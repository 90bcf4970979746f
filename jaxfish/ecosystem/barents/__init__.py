"""The two Barents Seas: the report's of 1995, and one that is fitted to observations."""

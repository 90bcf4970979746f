"""Lowestoft (ICES VPA) files, one by one and as sets."""

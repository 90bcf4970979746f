"""Stocks by age in yearly steps, built from an assessment."""

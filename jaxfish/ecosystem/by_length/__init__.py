"""Populations by age and length, in monthly steps."""

"""Workarounds for XLA, each with the measurement that justifies it."""

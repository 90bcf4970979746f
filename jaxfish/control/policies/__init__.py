"""What follows from a feedback policy: paths, rest points, value and risk."""

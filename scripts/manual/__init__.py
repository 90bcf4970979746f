"""What makes the manual: its examples' output and figures, its equations and its reference."""

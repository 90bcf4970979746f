"""What jaxfish is measured against: each task as a skilled user of NumPy would write it."""

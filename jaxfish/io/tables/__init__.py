"""Tables in CSV, TSV or xlsx."""

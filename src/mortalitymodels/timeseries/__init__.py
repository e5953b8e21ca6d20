"""Time series of the indexes. Arrays in, arrays out, and no model's name."""

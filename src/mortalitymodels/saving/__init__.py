"""The archive that results are saved in, and the schema of the data in it."""

"""What every layer needs and none owns: argument checks, text, files, workers and threads."""

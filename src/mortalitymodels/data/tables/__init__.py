"""From a table of labelled cells, whatever its source, to the arrays of one population."""

"""Models made of other models: coherent forecasts of several populations, and a small one rated."""

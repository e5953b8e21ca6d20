"""Five tests of how far the terms of a model move (Li, Zhou and Liu, 2017)."""

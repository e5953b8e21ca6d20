"""Mortality improvement in age, period and cohort components (Li, Zhou and Liu, 2017)."""

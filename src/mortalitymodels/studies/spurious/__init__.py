"""Whether a cohort index needs a cohort effect to explain it (Palin)."""

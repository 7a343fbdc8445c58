"""Point estimates with their errors, and the choice of families."""

"""`opcap stress`: scenarios, sensitivities and reverse stress, all on the base run's fits and random numbers."""

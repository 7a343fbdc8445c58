"""From cells to the bank's year: dependence, insurance and allocation."""

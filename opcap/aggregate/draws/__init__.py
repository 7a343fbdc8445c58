"""Parameters that a year picks from weighted draws, and the error that finitely many of them leave."""

"""What all numerical code shares: array types, special functions, roots and random streams."""

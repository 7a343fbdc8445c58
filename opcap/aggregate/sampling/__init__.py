"""Annual losses from simulated years."""

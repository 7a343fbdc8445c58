"""Beliefs about parameters, and their combination with the data."""

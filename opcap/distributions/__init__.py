"""Frequency and severity families."""

"""Tests of a fit against the record, and what a reader must be told of it."""

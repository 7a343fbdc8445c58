"""Operational-risk capital by the Loss Distribution Approach."""

"""Stochastic risk profiles, fitted with each year's values integrated out.

Shevchenko, "Implementing Loss Distribution Approach for Operational Risk", section 8.7.
"""

"""Estimates of the dependence between cells, one model to a file, each with draws of what is not known.

Shevchenko, "Implementing Loss Distribution Approach for Operational Risk", sections 8 and 10.
"""

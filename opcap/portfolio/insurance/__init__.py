"""Insurance as it is written. Shevchenko, "Implementing Loss Distribution Approach for Operational Risk", section 9."""

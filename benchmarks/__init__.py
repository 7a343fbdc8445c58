"""Speed as ratios measured in one run, and statistical studies too long for the tests. Run with `make bench`."""

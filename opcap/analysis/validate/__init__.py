"""`opcap validate`: the checks that a validator makes of each cell, each with a verdict and a sentence."""

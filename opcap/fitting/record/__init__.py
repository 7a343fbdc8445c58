"""What was recorded of a cell, how much could have been, and the likelihood of that."""

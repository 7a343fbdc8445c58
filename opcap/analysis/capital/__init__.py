"""`opcap capital`: each cell's figures, the bank's total, what insurance takes off it, and who it is charged to."""

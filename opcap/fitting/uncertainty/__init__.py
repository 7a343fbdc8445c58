"""What the evidence leaves open of a cell's model, as draws of it."""

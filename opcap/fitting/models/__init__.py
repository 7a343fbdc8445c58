"""What is asked of a cell, and the way from its named parameters to its laws."""

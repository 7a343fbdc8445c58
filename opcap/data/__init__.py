"""From files to one loss table, and from there to each cell's history."""

"""From rows to events, and from events to each cell's record, with an account of every row."""

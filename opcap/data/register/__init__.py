"""A register of scenarios: a table in which each row says how often an event comes, and how much it costs."""

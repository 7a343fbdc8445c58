"""From the text of one column to amounts, dates, labels or flags, and the units that words give them."""

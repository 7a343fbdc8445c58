"""What is still to come of the recorded years: events that are not booked yet, and the growth of those that are.

- `triangle.py`: each event's running total by age, and the links from one age to the next.
- `chain_ladder.py`: each cell's known shares and growth, and what they leave open.
- `cells.py`: puts the cells' events to them.
"""

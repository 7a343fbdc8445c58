"""The annual loss of any set of a bank's cells, gross and net. A cell, a group and the whole bank are all such sets.

`annual.annual_loss` is the way in. `route` decides what is exact and what is simulated, `exact` and `simulated` work
that out, and `means` gives the expected losses. A `Calculation` carries the bank, the request, and all that is
remembered from earlier questions.
"""

"""`severity: ensemble`: a Bayesian average over the shape of the tail, and over where the tail begins.

All is written in y = log(loss / threshold) and the cumulative hazard H(y) = -log P(Y > y), so no prior has a unit and
nothing is said of losses under the threshold.

- `members.py`: the shapes that a tail may have, and their priors.
- `tails.py`: where tails begin, and the likelihood of the losses above each such point.
- `body.py`: the losses under those points, which get no shape.
- `posterior.py`: draws of whole laws, and their summary.
- `fit.py`: joins the frequency and any scenarios, and makes a fitted cell.
"""

"""The range of any figure: its quantiles under the joint draws of the bank's model.

One quick formula ranks all the draws, and the engine works out the few that lie near each end, the *anchors*.

- `draws.py`: the joint draws, and the error of their being finitely many.
- `dependence.py`: what each draw of the dependence does to a VaR, roughly.
- `figures.py`: the figures, as formulas in means and quantiles.
- `approximate.py`: a figure under every draw, by the quick formula.
- `anchors.py`: a figure under a few draws, by the engine.
- `ends.py`: an end and its error, from the two.
- `finder.py`: chooses the anchors, and puts the rest together.
"""

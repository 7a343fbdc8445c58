"""Monte Carlo for the years of several cells together.

A dependence model supplies a `Sampler`. The `Simulator` runs it in blocks under importance sampling, settles the
insurance claims, and hands each block to a `Question`, which keeps what it needs: `BadYears` for VaR and expected
shortfall, and `Payments` for what the policies pay.
"""

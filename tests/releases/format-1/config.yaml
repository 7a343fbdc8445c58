# Stored with opcap 1.0.0, beside the results that it gave. The losses are synthetic. Never edit or regenerate these.
version: 1
name: Release 1 (synthetic)
currency: EUR
losses: {file: losses.csv, period: [2021, 2025], threshold: 10000}
fitting: {bootstrap: 19}

cells:
  fraud:
    match: {event_type: external fraud}
    frequency: negative_binomial
    severity: {family: splice, at: 100000, body: empirical, tail: {family: gpd, xi: 0.5}}
  conduct:
    match: rest
    truncation: above_threshold
    frequency: {family: poisson, rate: {prior: {mean: 10, cv: 0.3}}}
    severity: lognormal
  cyber:
    severity: pareto
    scenarios: [5 million once in 10 years, 20 million once in 100 years]

insurance:
  policies:
    cyber: {cells: [cyber], deductible: 5e6, limit: 2e7, premium: 1e6}

dependence: {model: annual_loss, copula: {family: t, df: 4, correlation: 0.25}}

stress:
  wave: {cells: [cyber], frequency: 2}

basel:
  gross_income: {commercial_banking: [9e8, 9.5e8, 1e9]}
  business_indicator: 1.2e9

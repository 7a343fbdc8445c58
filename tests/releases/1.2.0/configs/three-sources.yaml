# One thin cell from three sources: our own losses, other banks', and our experts. All of it is synthetic.
name: Rogue trading at Sample Bank (synthetic)
currency: EUR

losses: {file: ../sample_data/losses.csv, period: [2016, 2025], threshold: 10000}
external:
  file: ../sample_data/consortium.csv
  columns: {bank: bank, size: size}
  period: [2016, 2025]
  threshold: 20000
  own_size: 1000

cells:
  rogue-trading:
    match: {business_line: trading and sales, event_type: internal fraud}
    truncation: above_threshold     # so that the rate means what the experts were asked: recorded losses a year
    frequency:
      family: poisson
      rate:
        prior: external
        experts: {opinions: [1.2, 2], cv: 0.5}
    severity:
      family: lognormal
      mu: {prior: external}
      sigma: {prior: {mean: 2, between: [1.6, 2.4], probability: 0.9}, bounds: [1, 3]}
    scenarios: [10 million once in 100 years]

capital: {uncertainty: posterior}

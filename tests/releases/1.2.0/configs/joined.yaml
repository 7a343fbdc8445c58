# Stored with opcap 1.2.0, beside the results that it gave. The losses are synthetic. Never edit or regenerate these.
name: Release 1.2 (synthetic)
currency: EUR
losses: {file: ../../format-1/losses.csv, period: [2021, 2025], threshold: 10000}
register: {file: ../sample_data/joined.csv, within: {rate: 2, amount: 1.5}}
defaults: {frequency: poisson, severity: ensemble}
fitting: {bootstrap: 19}

cells:
  fraud: {match: {event_type: external fraud}}
  conduct: {match: rest, join: {above: 2e6}}

insurance:
  policies:
    crime: {cells: [fraud], deductible: 2e5, limit: 5e6, premium: 1e5}
dependence: {model: independent}
capital: {allocate_by: losses}
projection: {years: 2, groups: {crime: [fraud], other: rest}}

stress:
  downturn: {frequency: [1.4, 1.2]}

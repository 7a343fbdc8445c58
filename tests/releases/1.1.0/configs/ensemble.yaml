# Stored with opcap 1.1.0, beside the results that it gave. The losses are synthetic. Never edit or regenerate these.
name: Release 1.1 (synthetic)
currency: EUR
losses: {file: ../../format-1/losses.csv, period: [2021, 2025], threshold: 10000}
defaults: {frequency: auto, severity: ensemble}
fitting: {bootstrap: 19}
accept: [far_beyond_data]

cells:
  fraud: {match: {event_type: external fraud}, maximum_loss: 2e8}
  conduct: {match: rest, scenarios: [20 million once in 100 years]}

entities: {parent: {fraud: 1, conduct: 0.6}, branch: {conduct: 0.4}}
dependence: {model: independent}
capital:
  levels: [0.9, 0.99]
  exceedance: [1e7]
  appetite: [{amount: 5e7, once_in: 20}]
  bounds: true

stress:
  heavier: {tail: 1}
  control: {cells: [fraud], frequency: 0.8, cost: 1e5}

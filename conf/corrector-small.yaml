# For a laptop: a minute or two on one core.
kind: corrector
network:
  widths: [16, 32]
  dropout: 0.19
samples:
  crop: [24, 24]
  batch: 16
fit:
  steps: 1500
  learning_rate: 1.5e-3
  validate_every: 50
  plateau: 3
  cut: 0.12
  patience: 9
search:
  network.dropout: {low: 0.0, high: 0.5}
  fit.learning_rate: {low: 3e-4, high: 1e-2, log: true}

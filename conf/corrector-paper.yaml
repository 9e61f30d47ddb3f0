# The published widths, dropout, loss and schedule, for a GPU. The batch is ours.
kind: corrector
network:
  widths: [64, 128]
  dropout: 0.19
samples:
  batch: 32
  validation_windows: 2048
fit:
  steps: 50000
  learning_rate: 1.5e-3
  validate_every: 250  # An epoch: about the daylight hours of two years.
  plateau: 6
  cut: 0.12
search:
  network.widths: [[32, 64], [64, 128], [32, 64, 128]]
  network.dropout: {low: 0.0, high: 0.5}
  fit.learning_rate: {low: 1e-4, high: 1e-2, log: true}
  fit.cut: {low: 0.1, high: 0.5}

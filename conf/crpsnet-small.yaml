# For a laptop: under a quarter of an hour on two cores.
kind: crpsnet
network:
  widths: [32, 48, 64, 96]
  member_widths: [16, 24, 32, 48]
samples:
  crop: [48, 64]
  batch: 8
  flips: true
fit:
  steps: 10000
  minutes: 14
  learning_rate: 3e-3
  weight_decay: 0.1

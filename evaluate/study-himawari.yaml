# Our models beside the paper's, on the Himawari test cases. skill.py fills in the paths.
# Each training ends by its steps and not by the clock, so that the scores do not depend on the machine's speed.
title: Our models beside the paper's, on Himawari-9
models:
  solarsteps: solarsteps
  crpsnet-small:
    train: crpsnet-small
    training: {fit: {steps: 5000, minutes: null}}
  shadecast-small:
    train: shadecast-small
    training: {fit: {vae: {minutes: null}, nowcaster: {minutes: null}, denoiser: {minutes: null}}}
  irradiancenet-small:
    train: irradiancenet-small
    training: {fit: {minutes: null}}
  solarsteps-paper: solarsteps-paper
  solarsteps-pa: solarsteps-pa
  ifs-ens: ifs-ens
  advection: advection
  persistence: persistence

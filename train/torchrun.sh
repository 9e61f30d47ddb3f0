#!/bin/sh
# Every GPU of this machine: train/torchrun.sh CONF --data FIELDS [flags of nowcast train]
exec torchrun --standalone --nproc-per-node gpu -m nowcast train --device cuda "$@"

#!/bin/sh
# train/one-gpu.sh CONF --data FIELDS [flags of nowcast train]
exec nowcast train --device cuda "$@"

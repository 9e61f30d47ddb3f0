"""The processes of one training job."""

import os


def launched_rank() -> int:
    return int(os.environ.get("RANK", os.environ.get("SLURM_PROCID", 0)))

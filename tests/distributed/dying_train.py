"""train.py, with rank 1 killed after the first attempt's ninth E-step."""

import os
import signal
import sys
from pathlib import Path

from admix.cli import main
from admix.solvers.em_step import EMStep

maximization = EMStep.maximization


def watched(self, iteration, statistics):
    attempt = os.environ["TORCHELASTIC_RESTART_COUNT"]
    if self.problem.source.peers.rank == 1:
        with Path(f"iterations-{attempt}.txt").open("a") as log:
            print(iteration, file=log)
        if (attempt, iteration) == ("0", 8):
            os.kill(os.getpid(), signal.SIGKILL)
    return maximization(self, iteration, statistics)


if __name__ == "__main__":
    EMStep.maximization = watched
    raise SystemExit(main(["fit", *sys.argv[1:]]))

"""The child of a first-use check on the emulator: `child.py FAULT LOG --first-use cpu`."""

import os
import sys

from tests.backends.cuda import stand_in
from torchsmc import selfcheck

_LINE = "double increment = 0;"
FAULTS = {
    "none": _LINE,
    "wrong": "double increment = 0.05;",
    "crash": f"*(volatile int*)8 = 0; {_LINE}",
    "hang": f'fopen(getenv("HANGING"), "w"); for (timespec x = {{99}};;) nanosleep(&x, 0); {_LINE}',
}


def run_with_fault(fault):
    def run(source, *launch):
        assert source.count(_LINE) == 1
        faulty = "#include <time.h>\n" + source.replace(_LINE, FAULTS[fault])
        return stand_in.run_on_fibres(faulty, *launch)

    return run


if __name__ == "__main__":
    fault, log, *arguments = sys.argv[1:]
    with open(log, "a") as file:
        print(os.getpid(), file=file)
    if "TORCHSMC_CUDA_GRID" not in os.environ:
        selfcheck._REPLICATES = 200
    with stand_in.emulated(run=run_with_fault(fault), is_checked=False):
        status = selfcheck.main(arguments)
    sys.exit(status)

"""The conformance table on the pretend accelerator.

By default the seed chooses some cheap columns, with a row and a back end for each, and a few cells
in the emulated CUDA kernel. `TORCHSMC_CONFORMANCE` selects cells, as in `tests/conformance`. Every
operation costs a call of Python here, so a costly column takes one row, and Pyro's chain none.
"""

import random
from fnmatch import fnmatchcase
from functools import partial

import pytest

from tests.backends.cuda.stand_in import emulated
from tests.conformance.cell import Backend, Cell
from tests.conformance.columns_fits import FITS, PYRO
from tests.conformance.table import COLUMNS, ROWS
from tests.conformance.test_table import CHEAP, PATTERN, SEED
from tests.device.accelerator import DEVICE, NAME

BACKENDS = [
    Backend("device", compile=False, device=DEVICE),
    Backend("device,inductor", compile=True, device=DEVICE),
    Backend("device,prepared", compile=True, is_prepared=True, device=DEVICE),
]
AS_CUDA = {"compile": True, "context": partial(emulated, NAME), "device": DEVICE}
CUDA_BACKENDS = [Backend("cuda", **AS_CUDA), Backend("cuda,prepared", is_prepared=True, **AS_CUDA)]
COLUMNS_IN_THE_SEEDED_PART = 10
CUDA_CELLS_IN_THE_SEEDED_PART = 3


def cells_of(column, backends=BACKENDS):
    rows = ROWS if column in CHEAP else ROWS[:1] if column.cost < 100 else []
    backends = list(filter(column.runs_on, backends))
    return [
        Cell(row, column, backend) for row in filter(column.takes, rows) for backend in backends
    ]


def chosen_cells():
    if PATTERN is not None:
        every = (cell for x in COLUMNS for cell in cells_of(x, BACKENDS + CUDA_BACKENDS))
        return [cell for cell in every if fnmatchcase(cell.name, PATTERN)]
    columns = [x for x in CHEAP if x not in FITS + PYRO]
    in_cuda = [cell for x in columns for cell in cells_of(x, CUDA_BACKENDS)]
    some = random.Random(SEED).sample(columns, COLUMNS_IN_THE_SEEDED_PART)
    return [
        *(random.Random(f"{SEED} {x.name}").choice(cells_of(x)) for x in some),
        *random.Random(SEED).sample(in_cuda, CUDA_CELLS_IN_THE_SEEDED_PART),
    ]


@pytest.mark.parametrize("cell", chosen_cells(), ids=lambda cell: cell.name)
def test_cell(cell):
    cell.check()

"""The conformance table on the pretend accelerator.

By default each cheap column runs on one row and one back end, which the seed chooses.
`TORCHSMC_CONFORMANCE` selects cells, as in `tests/conformance`.
"""

import random
from fnmatch import fnmatchcase

import pytest

from tests.conformance.cell import Backend, Cell
from tests.conformance.columns_fits import FITS, PYRO
from tests.conformance.table import COLUMNS, ROWS
from tests.conformance.test_table import CHEAP, PATTERN, SEED
from tests.device.accelerator import DEVICE

BACKENDS = [
    Backend("device", compile=False, device=DEVICE),
    Backend("device,inductor", compile=True, device=DEVICE),
    Backend("device,prepared", compile=True, is_prepared=True, device=DEVICE),
]


def cells_of(column):
    backends = list(filter(column.runs_on, BACKENDS))
    return [
        Cell(row, column, backend) for row in filter(column.takes, ROWS) for backend in backends
    ]


def chosen_cells():
    if PATTERN is None:
        return [
            random.Random(f"{SEED} {x.name}").choice(cells_of(x))
            for x in CHEAP
            if x not in FITS + PYRO
        ]
    return [cell for x in COLUMNS for cell in cells_of(x) if fnmatchcase(cell.name, PATTERN)]


@pytest.mark.parametrize("cell", chosen_cells(), ids=lambda cell: cell.name)
def test_cell(cell):
    cell.check()

"""The rows and columns of the table, and the choice of the cells to run."""

import itertools
import random

from tests.conformance import rows_states, rows_times, rows_weights
from tests.conformance.base import Plain, Sites, compatible, pair
from tests.conformance.cell import Cell
from tests.conformance.columns_checks import CHECKS
from tests.conformance.columns_filters import FILTERS, GRADIENTS, SMOOTHERS
from tests.conformance.columns_fits import FITS, PYRO


def _defined_in(module):
    classes = [x for x in vars(module).values() if isinstance(x, type) and issubclass(x, Plain)]
    return [row for row in classes if row.__module__ == module.__name__]


ROWS = [
    Plain,
    Sites,
    *_defined_in(rows_states),
    *_defined_in(rows_weights),
    *_defined_in(rows_times),
]
PAIRS = [pair(*two) for two in itertools.combinations(ROWS, 2) if compatible(*two)]
COLUMNS = [*FILTERS, *SMOOTHERS, *GRADIENTS, *FITS, *CHECKS, *PYRO]


def cells(rows, columns):
    """Return the cells of these rows and columns, on every back end."""
    taken = ((row, column) for row in rows for column in columns if column.takes(row))
    return [Cell(row, column, backend) for row, column in taken for backend in column.backends]


def one_cell_each(rows, columns, seed):
    """Return a random cell for each of the rows."""
    chooser = random.Random(seed)
    orders = [(row, chooser.sample(columns, len(columns))) for row in rows]
    taken = [(row, next(x for x in order if x.takes(row))) for row, order in orders]
    return [Cell(row, column, chooser.choice(column.backends)) for row, column in taken]

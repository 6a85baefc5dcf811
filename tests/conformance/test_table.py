"""Every way of writing a model, under every method: right, or refused as the needs predict.

By default a seeded part runs, which touches every row, column and back end. `TORCHSMC_CONFORMANCE`
runs every cell whose name matches a pattern, such as `*` or `BoolMask/smooth*/compiled`.
"""

import os
import random
from fnmatch import fnmatchcase

import pytest

from tests.conformance.cell import Cell
from tests.conformance.table import COLUMNS, PAIRS, ROWS, cells, one_cell_each

SEED = int(os.environ.get("TORCHSMC_TEST_SEED", "0"))
PATTERN = os.environ.get("TORCHSMC_CONFORMANCE")
CHEAP = [column for column in COLUMNS if column.cost <= 3]
PAIRS_IN_THE_SEEDED_PART = 20
PREPARED_COLUMNS_IN_THE_SEEDED_PART = 10

pytestmark = pytest.mark.slow


def chosen_cells():
    if PATTERN is None:
        some_pairs = random.Random(SEED).sample(PAIRS, PAIRS_IN_THE_SEEDED_PART)
        return one_cell_each([*ROWS, *some_pairs], CHEAP, SEED)
    if "+" in PATTERN:
        rows = [row for row in PAIRS if fnmatchcase(row.__name__, PATTERN.split("/")[0])]
        candidates = cells(rows, COLUMNS)
    else:
        candidates = cells(ROWS, COLUMNS) + one_cell_each(PAIRS, COLUMNS, SEED)
    return [cell for cell in candidates if fnmatchcase(cell.name, PATTERN)]


def chosen_columns():
    """Return each column with each back end, but only some with the prepared one."""
    pairs = [(column, backend) for column in COLUMNS for backend in column.backends]
    prepared = [pair for pair in pairs if pair[1].is_prepared]
    some = random.Random(SEED).sample(prepared, PREPARED_COLUMNS_IN_THE_SEEDED_PART)
    return [pair for pair in pairs if not pair[1].is_prepared] + some


@pytest.mark.parametrize("cell", chosen_cells(), ids=lambda cell: cell.name)
def test_cell(cell):
    cell.check()


@pytest.mark.skipif(PATTERN is not None, reason="the pattern chooses the cells")
@pytest.mark.parametrize(
    ("column", "backend"),
    chosen_columns(),
    ids=lambda x: x.name,
)
def test_column_answers_some_row(column, backend):
    """Rows are taken in a random order until one is answered, so refusing all of them fails."""
    rows = random.Random(f"{SEED} {column.name} {backend.name}").sample(ROWS, len(ROWS))
    for row in filter(column.takes, rows):
        cell = Cell(row, column, backend)
        print(cell.name)  # Shown if the cell fails.
        if cell.check() == "right":
            return
    pytest.fail("no row was answered on this back end")

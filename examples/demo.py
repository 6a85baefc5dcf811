"""Two real series: one that the bootstrap filter copes with, and one that it loses."""

from examples import economy, sp500
from examples.options import Options

options = Options(__doc__)
print("The first compiled run on a machine builds the interpreter, in about 20 s.\n", flush=True)
sp500.main(options)
print()
economy.main(options)

"""Two real series: one that the bootstrap filter tracks well, and one on which it degenerates."""

from examples import economy, sp500
from examples.options import Options

options = Options(__doc__)
print("The first compiled run on a machine builds the interpreter, in about 20 s.\n", flush=True)
sp500.main(options)
print()
economy.main(options)

"""One cell of the table: a row, a column and a back end, and the rule by which it passes."""

import warnings
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial

import pytest
import torch

import torchsmc
from tests.conformance.base import THETA, collected
from tests.conformance.exact import answers
from tests.conformance.record import properties_under
from torchsmc.model.properties import DECLARED, Property
from torchsmc.tensors.pytree import map_instances

STANDARD_ERRORS = 4.8
MAX_ROUNDS = 16

RESOLUTION = {
    "log-likelihood": 0.2,
    "filtered means": 0.12,
    "filtered sd": 0.12,
    "smoothed means": 0.12,
    "forecast": 0.15,
    "gradient": 0.35,
    "parameter": 0.12,
    "parameter's sd": 0.1,
    "approximate means": 0.35,
}
"""The widest tolerance that each quantity may have. A dropped or doubled term moves it further."""


@dataclass(frozen=True)
class Estimate:
    """How far an estimate is from the exact answer, with its standard error and a bound on bias."""

    quantity: str
    miss: torch.Tensor
    error: torch.Tensor
    bias: float = 0.0

    @classmethod
    def of(cls, quantity, replicates, exact, bias=0.0):
        """Return the estimate that is the mean of `replicates` over dimension 0.

        There is nothing to compare where `exact` is NaN, past the end of a series.
        """
        misses = replicates.detach().cpu().double() - exact
        misses = misses.masked_fill(torch.as_tensor(exact).isnan(), 0.0)
        return cls(quantity, misses.mean(0), misses.std(0) / len(misses) ** 0.5, bias)

    @classmethod
    def pooled(cls, rounds):
        miss = torch.stack([one.miss for one in rounds]).mean(0)
        error = torch.stack([one.error for one in rounds]).norm(dim=0) / len(rounds)
        return replace(rounds[0], miss=miss, error=error)

    @property
    def tolerance(self):
        return STANDARD_ERRORS * self.error + self.bias + 1e-3  # The last is the grid's error.

    def is_sharp(self):
        return bool((self.tolerance <= RESOLUTION[self.quantity]).all())

    def is_right(self):
        return bool((self.miss.cpu().abs() <= self.tolerance).all())

    def __str__(self):
        miss, tolerance = (x.cpu().numpy().round(3).tolist() for x in (self.miss, self.tolerance))
        return f"{self.quantity}: off by {miss}, with a tolerance of {tolerance}"


@dataclass(frozen=True)
class Backend:
    """A way to run a filter.

    Attributes:
        compile: The filter's `compile=`.
        context: Makes the context that a cell runs in.
        device: The device of the data and the parameter.
    """

    name: str
    compile: bool
    context: Callable = nullcontext
    is_prepared: bool = False
    device: torch.device | str = "cpu"


BACKENDS = [
    Backend("eager", compile=False),
    Backend("compiled", compile=True),
    Backend("prepared", compile=True, is_prepared=True),
]


@dataclass(frozen=True)
class Filter:
    """How to make a filter of a row.

    Attributes:
        kind: The name of its class, which is also the name of its declared needs.
        size: The number of particles.
        options: Its other arguments.
        adapt: Gives the row the optional methods that the filter uses.
        make: Stands in for the class.
    """

    kind: str = "BootstrapFilter"
    size: int = 128
    options: tuple = ()
    adapt: Callable = lambda row: row
    make: Callable | None = None

    def __call__(self, model, compile):
        make = self.make or getattr(torchsmc, self.kind)
        return make(model, self.size, compile=compile, **dict(self.options))


@dataclass(frozen=True)
class Column:
    """A public method, and how to measure it.

    Attributes:
        measure: Runs the method on a `Cell`, and returns its `Estimate`s.
        methods: The public names that it tests, besides its filter.
        compiles: Whether the method has a `compile=`.
        prepares: Whether a `PreparedFilter` has the method.
        takes: Whether a row can be put in the form that the method reads.
        cost: Roughly how many runs of a filter it takes.
    """

    name: str
    measure: Callable
    filter: Filter = Filter()
    methods: tuple = ()
    compiles: bool = True
    takes: Callable = lambda row: True
    cost: int = 1
    prepares: bool = False

    def runs_on(self, backend):
        return (self.prepares or not backend.is_prepared) and (self.compiles or not backend.compile)

    @property
    def backends(self):
        return list(filter(self.runs_on, BACKENDS))


def _named_in(message):
    """Return the properties that a refusal or a warning says are needed."""
    return {needed for needed in Property if f"needs {needed.value}" in message}


class Cell:
    """A row under a column on a back end."""

    def __init__(self, row, column, backend):
        self.row, self.column, self.backend = row, column, backend
        self.name = f"{row.__name__}/{column.name}/{backend.name}"

    def theta(self, copies):
        """Return copies of the parameter, which make a batch of independent filters."""
        return self.placed(torch.full((copies, *[1] * len(self.row.series_shape)), THETA))

    def placed(self, tensors):
        """Return a tensor, a dict of tensors or None on the back end's device."""
        return map_instances(lambda x: x.to(self.backend.device), tensors)

    def model(self, theta):
        return self.column.filter.adapt(self.row)(theta)

    def filter(self, theta):
        return self.column.filter(self.model(theta), self.backend.compile)

    def call(self, method, /, theta, **options):
        """Call a method of the filter on the data. A prepared one was made for another theta."""
        if not self.backend.is_prepared:
            return getattr(self.filter(theta), method)(self.y, inputs=self.inputs, **options)
        other = (theta.detach() + 0.5).requires_grad_(theta.requires_grad)
        with torch.set_grad_enabled(method == "log_likelihood"):
            prepared = torchsmc.prepare(self.build, {"theta": other}, self.y, self.inputs)
        return getattr(prepared, method)({"theta": theta}, **options)

    def build(self, parameters):
        return self.filter(parameters["theta"])

    @property
    def example(self):
        return self.row(torch.tensor(THETA))

    @property
    def y(self):
        return self.placed(self.example.y())

    @property
    def inputs(self):
        return self.placed(self.example.inputs())

    @property
    def exact(self):
        return answers(self.row)

    def read(self, state):
        return self.example.read(state)

    def check(self):
        """Assert that the cell is right, or does what the needs predict. Return which it was."""
        with self.backend.context():
            refusals, warned_of = self._predict()
            if refusals:
                with pytest.raises((torchsmc.ModelError, TypeError)) as raised:
                    self.column.measure(self)
                named = _named_in(str(raised.value)) & refusals
                assert named, f"{refusals} was predicted, but: {raised.value}"
                return f"refused: {named.pop().name}"
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                return self._check_answer(warned_of, caught)

    def _check_answer(self, warned_of, caught):
        try:
            first = self.column.measure(self)
        except torchsmc.ModelError as error:
            if named := _named_in(str(error)) & self._lacking_in_a_run():
                return f"refused: {named.pop().name}"
            raise
        said = " ".join(str(w.message) for w in caught if w.category is not torchsmc.CompileWarning)
        named = _named_in(said)
        assert named - self._lacking_in_a_run() == warned_of, f"{warned_of} was predicted: {said}"
        if named:
            return f"warned: {named.pop().name}"
        self._assert_right(first)
        is_eager = any(w.category is torchsmc.CompileWarning for w in caught)
        return "right, but not compiled" if is_eager else "right"

    def _assert_right(self, first):
        """Measure until every tolerance is narrow enough to catch a dropped term, and compare."""
        rounds, estimates = [first], first
        while len(rounds) < MAX_ROUNDS and not all(x.is_sharp() for x in estimates):
            rounds.append(self.column.measure(self))
            estimates = [Estimate.pooled(same) for same in zip(*rounds, strict=True)]
        wrong = [str(x) for x in estimates if not x.is_right()]
        assert not wrong, f"wrong {'; '.join(wrong)}"
        blunt = [str(x) for x in estimates if not x.is_sharp()]
        assert not blunt, f"too noisy to judge {'; '.join(blunt)}"

    def _declared(self):
        names = (self.column.filter.kind, *self.column.methods)
        return [DECLARED[name] for name in names if name in DECLARED]

    def _predict(self):
        """Return the lacking properties that the column requires, and those that it prefers."""
        theta = self.theta(2).requires_grad_()
        record = properties_under(
            partial(self.filter, theta), self.model(theta), self.y, self.inputs
        )
        required = {x for needs in self._declared() for x in record.lacking(needs.requires)}
        preferred = {x for needs in self._declared() for x in record.lacking(needs.prefers)}
        return required, preferred

    def _lacking_in_a_run(self):
        """Return the needed properties that only a run can show, and that the row says it lacks."""
        needed = {x for needs in self._declared() for x in (*needs.requires, *needs.prefers)}
        return needed & collected(self.row, "lacks")

"""Small models with exact answers, and the statistical comparison with them.

Tests draw on the global generator, which is seeded before each. `TORCHSMC_TEST_SEED` changes that
seed, and every test should pass on almost any.
"""

import itertools
import math

import torch
from torch.distributions import Categorical, MultivariateNormal, Normal

import torchsmc
from torchsmc.models import ConditionallyLinearGaussian, LinearGaussian

NAN = math.nan
FILTERS = [
    torchsmc.BootstrapFilter,
    torchsmc.GuidedFilter,
    torchsmc.AuxiliaryFilter,
    torchsmc.FullyAdaptedFilter,
]
CLASSICAL = ["multinomial", "systematic", "stratified", "residual", "branching"]
RESAMPLERS = [*CLASSICAL, "independent", "independent_weighted"]


def z_scores(draws, exact, bias=0.0):
    """How many standard errors the mean over dimension 0 lies from `exact`, beyond `bias`."""
    draws = draws.detach().double()
    exact = torch.as_tensor(exact, dtype=torch.float64, device=draws.device).detach()
    error = draws.std(0) / len(draws) ** 0.5 + 1e-6 * (1 + exact.abs())
    return ((draws.mean(0) - exact).abs() - bias).clamp(min=0) / error


def assert_mean(draws, exact, bias=0.0):
    worst = z_scores(draws, exact, bias).max()
    assert worst < 4.8, f"{worst:.1f} standard errors: {draws.double().mean(0)} against {exact}"


def repeated(y, copies):
    return y[:, None].expand(len(y), copies, *y.shape[1:])


def assert_filters_exactly(result, increments, mean, second_moment=None, bias=0.0):
    """For an unbiased filter, E[Z_t f(x_t)] is exact at every step, however few the particles."""
    ratio = (result.log_likelihood_increments - increments[:, None]).cumsum(0).exp().T
    assert_mean(ratio, 1.0, bias)
    weights = ratio.reshape(ratio.shape + (1,) * (mean.dim() - 1))
    assert_mean(weights * (result.mean.transpose(0, 1) - mean), 0.0, bias)
    if second_moment is not None:
        squares = (result.variance + result.mean**2).transpose(0, 1)
        assert_mean(weights * (squares - second_moment), 0.0, 3 * bias)


def assert_matches_kalman(pf, y, inputs=None, copies=1000, bias=0.0, model=None):
    exact = (model or pf.model).kalman_filter(y, inputs=inputs)
    result = pf.run(repeated(y, copies), inputs=inputs)
    moments = exact.mean, exact.variance + exact.mean**2
    assert_filters_exactly(result, exact.log_likelihood_increments, *moments, bias=bias)


class Skewed(LinearGaussian):
    """Two states and three observations, with nothing symmetric and nothing constant in time."""

    def __init__(self, pull=0.8, dtype=torch.float32):
        def tensor(rows):
            return torch.tensor(rows, dtype=dtype)

        super().__init__(
            tensor([[0.9, 0.4], [-0.3, 0.6]]),
            tensor([[0.5, 0.2], [0.2, 0.3]]),
            tensor([[1.0, 0.5], [0.0, 1.0], [-0.6, 0.2]]),
            tensor([[2.0, 0.6, 0.0], [0.6, 1.5, -0.3], [0.0, -0.3, 1.0]]),
            tensor([0.5, -1.0]),
            tensor([[1.0, -0.3], [-0.3, 0.6]]),
        )
        self.pull = pull

    def dynamics(self, step):
        scale = self.pull + 0.05 * step.t
        return scale * self.transition_matrix, self.transition_covariance, step.inputs

    def observation(self, step):
        return self.observation_matrix, (1 + 0.1 * step.t) * self.observation_covariance


def skewed(dtype=torch.float32, device="cpu", gaps=False):
    """The model, a series and its inputs."""
    y = [[0.3, -1.4, 0.2], [1.9, 0.1, -1.5], [0.4, -1.0, 0.3], [-0.8, 0.9, 1.1], [1.2, 0.4, -0.2]]
    inputs = [[9.0, 9.0], [1.0, 0.0], [-0.5, 0.3], [0.0, 1.2], [0.7, -0.4]]
    y, inputs = (torch.tensor(rows, dtype=dtype, device=device) for rows in (y, inputs))
    if gaps:
        y[0, 1] = y[2] = y[3, 0] = NAN
    return Skewed(dtype=dtype).to(device), y, inputs


class Chain(torchsmc.StateSpaceModel):
    """A hidden Markov model, with all that the four filters ask for."""

    def __init__(self, start, moves, emissions, dtype=torch.float32):
        super().__init__()
        for name, value in {"start": start, "moves": moves, "emissions": emissions}.items():
            self.register_buffer(name, torch.as_tensor(value, dtype=dtype))

    def initial(self):
        return Categorical(self.start)

    def transition(self, x, step):
        return Categorical(self.moves[x])

    def likelihood(self, x, step):
        return Categorical(self.emissions[x])

    def predictive(self, x, step):
        return Categorical(self.moves[x] @ self.emissions)

    def optimal_proposal(self, x, y, step):
        return Categorical(self.moves[x] * self.emissions.T[y])

    def forward_algorithm(self, y):
        """The log-likelihood increments and the filtered probabilities."""
        belief, increments, beliefs = self.start, [], []
        for t, symbol in enumerate(y.tolist()):
            belief = belief @ self.moves if t else belief
            belief = belief if math.isnan(symbol) else belief * self.emissions[:, int(symbol)]
            increments.append(belief.sum().log())
            beliefs.append(belief := belief / belief.sum())
        return torch.stack(increments).double(), torch.stack(beliefs)

    def forward_backward(self, y):
        """The smoothed probabilities."""
        beliefs = list(self.forward_algorithm(y)[1])
        for t in reversed(range(len(y) - 1)):
            beliefs[t] = beliefs[t] * (self.moves @ (beliefs[t + 1] / (beliefs[t] @ self.moves)))
        return torch.stack(beliefs)


def chain(dtype=torch.float32, device="cpu"):
    """The model and a series."""
    moves = [[0.7, 0.3, 0.0], [0.1, 0.5, 0.4], [0.3, 0.1, 0.6]]
    emissions = [[0.8, 0.2], [0.4, 0.6], [0.1, 0.9]]
    model = Chain([0.5, 0.2, 0.3], moves, emissions, dtype).to(device)
    return model, torch.tensor([1, 0, NAN, 1, 1, 0], device=device)


class Level(torchsmc.StateSpaceModel):
    """A scalar autoregression of plain numbers, with no optional method."""

    def __init__(self, pull=0.8, noise=1.0, sensor=1.0):
        super().__init__()
        self.pull, self.noise, self.sensor = pull, noise, sensor

    def initial(self):
        return Normal(0.0, 1.0)

    def transition(self, x, step):
        return Normal(self.pull * x, self.noise)

    def likelihood(self, x, step):
        return Normal(x, self.sensor)

    def kalman_filter(self, y, inputs=None):
        return self.linear().kalman_filter(y)

    def linear(self):
        return LinearGaussian(self.pull, self.noise**2, 1.0, self.sensor**2, scalar=True)


class Split(Level):
    """`Level` with its state in a dict, beside a count of the steps."""

    def initial(self):
        return {"level": super().initial(), "age": torch.tensor(0)}

    def transition(self, x, step):
        return {"age": x["age"] + 1, "level": super().transition(x["level"], step)}

    def likelihood(self, x, step):
        return super().likelihood(x["level"], step)


class Pair(Level):
    """`Level` in a dict, beside an unobserved copy that inputs push."""

    def initial(self):
        return {"level": Normal(0.0, 1.0), "pushed": Normal(0.0, 0.1)}

    def transition(self, x, step):
        level = super().transition(x["level"], step)
        return {"level": level, "pushed": Normal(x["pushed"] + step.inputs["push"], 0.1)}

    def likelihood(self, x, step):
        return super().likelihood(x["level"], step)


class Switching(ConditionallyLinearGaussian):
    start, moves = torch.tensor([0.7, 0.3]), torch.tensor([[0.8, 0.2], [0.4, 0.6]])
    motions = torch.tensor([[[0.9, 0.3], [0.0, 0.5]], [[0.2, -0.6], [0.5, 0.4]]])
    noises, shifts = torch.tensor([0.3, 1.5]), torch.tensor([[0.0, 0.0], [1.0, -0.5]])

    def outer_initial(self):
        return Categorical(self.start)

    def outer_transition(self, u, step):
        return Categorical(self.moves[u])

    def linear_initial(self):
        return MultivariateNormal(torch.zeros(2), torch.eye(2))

    def dynamics(self, u, step):
        return self.motions[u], 0.4, self.shifts[u]

    def observation(self, u, step):
        return torch.tensor([[1.0, 0.5], [0.2, 1.0]]), self.noises[u][..., None, None] * torch.eye(
            2
        )

    def by_enumeration(self, y):
        """The likelihood and the last mean, from a Kalman filter for every path of regimes."""
        paths, outer = torch.tensor([*itertools.product((0, 1), repeat=len(y))]).T, self

        class Given(LinearGaussian):
            def dynamics(self, step):
                return outer.dynamics(paths[step.t], step)

            def observation(self, step):
                return outer.observation(paths[step.t], step)

        kalman = Given(torch.eye(2), 1.0, 1.0, 1.0).kalman_filter(y)
        joint = self.start[paths[0]] * self.moves[paths[:-1], paths[1:]].prod(0)
        joint = joint * kalman.log_likelihood.exp()
        return joint.sum(), joint @ kalman.mean[-1].double() / joint.sum()


SERIES = torch.tensor([0.9, 1.8, -0.4, 0.6, 2.1, 1.2])


def model_with(**methods):
    """`Level` with some methods replaced by functions that do not take `self`."""
    return type("Custom", (Level,), {k: staticmethod(v) for k, v in methods.items()})()

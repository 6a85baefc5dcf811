"""`proposal="auto"`: a Gaussian approximation of p(x_t | x_{t-1}, y_t), found for each particle.

It is made in coordinates z in which the transition is about a standard normal (Doucet, Godsill and
Andrieu, 2000). Unless it is exact, a few particles are drawn from the transition
instead (Hesterberg, 1995), and half if the peak is in doubt. No weight then exceeds the likelihood
over their share.
"""

import torch
from torch import Tensor
from torch.distributions import Distribution

from ..engine.stage import Stage
from ..laws.atoms import has_point_mass, on_atoms
from ..laws.charts import Chart, times, unconstraining
from ..laws.curvature import Expansion, expand
from ..laws.densities import log_density
from ..laws.draws import draw
from ..laws.families import bare
from ..tensors.linalg import HALF_LOG_TWO_PI, cholesky, eye_like
from ..tensors.tree import State, by_key, select

_BLIND_SHARE, _SHARE_IN_DOUBT, _LONGEST_STEP = 0.05, 0.5, 4.0


def require_autograd() -> None:
    """Refuse the one mode in which no derivative can be taken."""
    if torch.is_inference_mode_enabled():
        raise RuntimeError(
            "proposal='auto' differentiates the model, which inference_mode forbids; use "
            "torch.no_grad() instead"
        )


def propose_automatic(stage: Stage) -> tuple[State, Tensor]:
    """Move by the approximation, and weight by the true densities."""
    guess = _Guess(stage)
    if not guess.charts:
        return (new := guess.whole({})), stage.log_likelihood(new)
    with torch.no_grad():
        is_fixed = torch.cat([chart.is_fixed for chart in guess.charts.values()], -1)
        noise = torch.randn_like(guess.mode).masked_fill(is_fixed, 0.0)
        share = guess.blind_share()
        z = guess.mode + _solved(guess.factor.mT, noise, upper=True)
        parts = guess.parts(z)
        if share is not None:
            is_blind = torch.rand(stage.shape) < share
            blind = {key: draw(guess.laws[key], stage.shape) for key in parts}
            parts = select(is_blind, blind, parts)
            own = torch.cat([chart.standard(blind[key]) for key, chart in guess.charts.items()], -1)
            z = select(is_blind, own, z)
            noise = select(is_blind, (guess.factor * (z - guess.mode)[..., None]).sum(-2), noise)
        log_q = guess.log_height() - (0.5 * noise * noise + HALF_LOG_TWO_PI).sum(-1)
        log_q = log_q - sum(chart.log_volume(x) for chart, x in guess.split(z).values())
    if torch.is_grad_enabled():
        parts = {key: on_atoms(guess.laws[key], x) for key, x in parts.items()}
    log_f = sum(stage.log_density(guess.laws[k], x, name=guess.method) for k, x in parts.items())
    if share is not None:
        # A blind draw may lie on an edge, where its z and so its other density are not finite.
        log_q = log_q.nan_to_num(-torch.inf, -torch.inf, -torch.inf) + (-share).log1p()
        log_q = torch.logaddexp(log_q, log_f.detach() + share.log())  # type: ignore[union-attr]
    return (new := guess.whole(parts)), stage.log_likelihood(new) + (log_f - log_q)


def look_ahead_automatic(stage: Stage) -> Tensor:
    """Laplace's approximation of log p(y_t | x_{t-1})."""
    guess = _Guess(stage)
    if not guess.charts:
        return stage.log_likelihood(guess.whole({}))
    # The last step may overshoot, and a guess that is too low does the harm. Trust its rise.
    fit = log_density(stage.law("likelihood", guess.whole(guess.parts(guess.last))), stage.y)
    evidence = fit + guess.prior(guess.last)[0] + guess.rise - guess.log_height()
    return evidence.nan_to_num(-torch.inf, -torch.inf, -torch.inf)


class _Guess:
    """The normal law of z with this `mode`, whose precision has this Cholesky `factor`.

    The mode is a step, of a predicted `rise`, from the `last` point that was looked at.
    Parts of the state with no chart (discrete, simulated, a point, or on a circle) are drawn blind
    first.
    """

    def __init__(self, stage: Stage) -> None:
        prior, self.stage = stage.prior(), stage
        self.laws = by_key(prior)
        self.method = "initial" if stage.is_first else "transition"
        self.charts, self.drawn = {}, {}
        for key, law in self.laws.items():
            if unconstraining(law) is None or has_point_mass(law):
                self.drawn[key] = stage.draw(law, part=key, name=self.method)
            else:
                self.charts[key] = Chart(law, stage.shape)
        if self.charts:
            self._climb(torch.zeros(*stage.shape, sum(x.size for x in self.charts.values())))

    def split(self, z: Tensor) -> dict[str | None, tuple[Chart, Tensor]]:
        pieces = (
            z.split([x.size for x in self.charts.values()], -1) if len(self.charts) > 1 else [z]
        )
        return dict(zip(self.charts, zip(self.charts.values(), pieces, strict=True), strict=True))

    def parts(self, z: Tensor) -> State:
        return {key: chart.state(x) for key, (chart, x) in self.split(z).items()}

    def whole(self, parts: State) -> State:
        state = {key: (self.drawn | parts)[key] for key in self.laws}
        return state.get(None, state)

    def prior(self, z: Tensor) -> tuple[Tensor, Tensor]:
        logs, precisions = zip(*(c.prior(x) for c, x in self.split(z).values()), strict=True)
        return sum(logs[1:], logs[0]), torch.cat(precisions, -1)

    def log_height(self) -> Tensor:
        return self.factor.diagonal(0, -2, -1).log().sum(-1)

    def blind_share(self) -> Tensor | None:
        """None if the approximation is exact. Where nothing is seen, every particle moves blind."""
        seen = self.stage.seen
        if self._is_exact and all(chart.is_exact for chart in self.charts.values()):
            return None
        least = _SHARE_IN_DOUBT if self._has_modes else _BLIND_SHARE
        share = torch.where(self._is_settled, least, _SHARE_IN_DOUBT)
        for chart in self.charts.values():
            share = share if chart.is_lost is None else share.masked_fill(chart.is_lost, 1.0)
        if seen is None:
            return share
        return share.where(seen[..., None].flatten(-1 - self._event_dims).any(-1), 1.0)

    def _climb(self, z: Tensor) -> None:
        """Newton's steps from the transition's centre. One that loses height is taken back."""
        best = self._look(z)
        rate = torch.ones_like(best["height"])
        jumps = any(chart.is_heavy for chart in self.charts.values())
        for _ in range(max(self._steps, 4 * jumps) - 1):
            tried = self._look(best["z"] + rate[..., None] * best["step"])
            higher = tried["height"] >= best["height"]
            best, rate = select(higher, tried, best), torch.where(higher, 1.0, rate / 4)
        self.last, self.factor, step = best["z"], best["factor"], rate[..., None] * best["step"]
        self.mode, self.rise = self.last + step, 0.5 * times(self.factor.mT, step).square().sum(-1)
        self._is_settled = self.rise < 8 * rate**3

    def _look(self, z: Tensor) -> dict[str, Tensor]:
        near = self._expansion(z)
        self._is_exact, self._steps, eye = near.is_exact, near.steps, eye_like(near.curvature)
        log_prior, precision = self.prior(z)
        factor = cholesky(near.curvature + eye * precision[..., None])
        step = _solved(factor.mT, _solved(factor, near.slope - precision * z), upper=True)
        if not near.is_exact:
            limit = _LONGEST_STEP + z.norm(dim=-1, keepdim=True)
            step = step * (limit / step.norm(dim=-1, keepdim=True)).clamp(max=1)
        sound = (step.sum(-1) + factor.diagonal(0, -2, -1).sum(-1)).abs() < torch.inf
        return {
            "z": z,
            "height": (near.value + log_prior).nan_to_num(-torch.inf, None, -torch.inf),
            "step": step.where(sound[..., None], 0.0),
            "factor": factor.where(sound[..., None, None], eye),
        }

    def _expansion(self, z: Tensor) -> Expansion:
        def likelihood(z: Tensor) -> Distribution:
            law = self.stage.law("likelihood", self.whole(self.parts(z)))
            self._event_dims = len(law.event_shape)
            self._has_modes = hasattr(bare(law), "component_distribution")
            return law

        padded = self.stage.seen is not None and self.stage.step.inputs is not None
        return expand(likelihood, z, self.stage.y, self.stage.seen, padded)


def _solved(factor: Tensor, vector: Tensor, upper: bool = False) -> Tensor:
    if factor.shape[-1] == 1:
        return vector / factor[..., 0]
    return torch.linalg.solve_triangular(factor, vector[..., None], upper=upper)[..., 0]

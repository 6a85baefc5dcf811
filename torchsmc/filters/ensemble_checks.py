"""The ensemble Kalman filter's checks: of the model, of the memory, and of its own result."""

import math

import torch
from torch import Tensor
from torch.distributions import IndependentTransform
from torch.distributions.transforms import identity_transform

from ..core.symptoms import Symptom
from ..data.signature import ModelSignature
from ..distributions.ensemble_update import EnsemblePrediction
from ..model.properties import Needs, Property, declare, record_finding, rely_on
from ..tensors.checks import check_memory
from ..tensors.context import widest_float
from ..tensors.pytree import as_dict

_NEEDS = declare(
    Needs(
        "EnsembleKalmanFilter",
        (Property.LIKELIHOOD_MOMENTS, Property.UNBOUNDED_STATE),
        instead="Change that, or use a particle filter, such as BootstrapFilter.",
    )
)

DEPENDENT_PARTS = "one part of the observation depends on another"

LOST_TRACK = Symptom(
    "ensemble lost",
    "the ensemble lost the track by step {t}: at step after step, the observations are far from "
    "its predictions, by its own measure of error. Use more members, inflation= or localization=, "
    "and check that the model's noise is not too small.",
    is_degeneracy=True,
    threshold=6.0,
)
BLOWN_UP = Symptom(
    "ensemble blown up",
    "inflation has blown up a part of the state by step {t}: the observations say too little of "
    "it to undo the inflation, so its variance is several times too large, and growing. Use less "
    "inflation, or a localization that cuts that part off from what does not observe it.",
    threshold=math.log(5.0),
)
FEW_MEMBERS = Symptom(
    "ensemble weighted",
    "the obs= or pyro.factor in initial or transition has put all the weight on a few members by "
    "step {t}, and an ensemble is never resampled. Pass those data as a part of y, or use a "
    "particle filter.",
    is_degeneracy=True,
)

_SUSPECT_SQUARED_INNOVATION = 5.0  # A healthy filter has 1 on average.
_ENOUGH_MEMBERS = 50


def check_model(signature: ModelSignature) -> None:
    """Raise unless the ensemble's linear update applies to the model."""
    record_finding(signature, Property.LIKELIHOOD_MOMENTS, _why_no_moments(signature))
    record_finding(signature, Property.UNBOUNDED_STATE, _why_not_unbounded(signature))
    rely_on(_NEEDS, signature)


def explain_no_moments(reason: str) -> str:
    """Return the message for a likelihood that a step finds not to be described by its moments."""
    return _NEEDS.explain(Property.LIKELIHOOD_MOMENTS, reason)


def check_update_fits(signature: ModelSignature, members: int) -> None:
    """Raise if the matrices that one update holds at the same time exceed the memory."""
    state, observed = signature.width, signature.observation_shape.numel()
    values = 5 * observed**2 + 3 * observed * state + 3 * members * (state + observed)
    check_memory(
        values * signature.batch.numel() * widest_float(signature.device).itemsize,
        torch.empty(0, device=signature.device),
        f"the ensemble's update, with {members:,} members and {observed:,} observed values,",
        "Use fewer members, observations or series, or use BlockFilter.",
    )


def evidence_of_lost_track(whitened: Tensor, seen: Tensor | None) -> Tensor:
    """Return the evidence in each whitened innovation, `(*batch, m)`, and in their mean square.

    It lies from -1 to 1, so that a few outliers raise no alarm.
    """
    seen = torch.ones_like(whitened, dtype=torch.bool) if seen is None else seen
    squares = whitened.square().where(seen, 0.0)
    count = seen.sum(-1, keepdim=True)
    squares = torch.cat([squares, squares.sum(-1, keepdim=True) / count], -1)
    evidence = (squares / _SUSPECT_SQUARED_INNOVATION).log().clamp(-1, 1)
    return evidence.where(torch.cat([seen, count > 0], -1), 0.0).nan_to_num(0.0)


def evidence_of_few_members(weights: Tensor) -> Tensor:
    """Return 1, `(*batch, 1)`, where the ESS is small and below a quarter of N, and else 0."""
    ess = weights.square().sum(0).reciprocal()
    return (ess < min(len(weights) / 4, _ENOUGH_MEMBERS)).to(weights.dtype)[..., None]


def evidence_of_blow_up(
    ensembles: tuple[Tensor, Tensor, Tensor], factors: Tensor, prediction: EnsemblePrediction
) -> Tensor:
    """Return how much of each coordinate's growth in log variance is due to inflation.

    Growth counts against a blow-up if it is mostly the model's own, or if the update undid the
    inflation. It does not count in a coordinate that is narrowed about as much as the observed
    values are, as after a precise start: that growth stops by itself.

    Args:
        ensembles: The members at the last step, and before and after this update, `(*batch, N, d)`.
        factors: The inflation of each coordinate, `(*batch, d)`.
        prediction: The prediction of this step's observation.
    """
    last, prior, updated = (x.var(-2).log() for x in ensembles)
    added, growth, removed = 2 * factors.log(), updated - last, prior - updated
    evidence = growth.minimum(2 * added - growth).minimum(added - removed)
    signal = prediction.means.var(-2)
    shares = signal / (signal + prediction.noise.diagonal(0, -2, -1))
    typical = shares.sum(-1, keepdim=True) / (shares > 0).sum(-1, keepdim=True)
    evidence = torch.where(2 * removed > typical, evidence.clamp(max=0), evidence)
    return evidence.nan_to_num(0.0, 0.0, 0.0)


def _why_no_moments(signature: ModelSignature) -> str | None:
    if "likelihood" in signature.simulators:
        return "likelihood returns a simulated value"
    if signature.labelled or signature.observation_periods is not None:
        return "the observation is a label or an angle"
    if (spec := signature.scripts.get("likelihood")) is None:
        return None
    if spec.has_factors:
        return "it has an obs= or a factor"
    if len(spec.keys) < len(spec.parts) or not spec.read.isdisjoint(spec.keys):
        return DEPENDENT_PARTS
    return None


def _why_not_unbounded(signature: ModelSignature) -> str | None:
    for key, part in as_dict(signature.state).items():
        bijection = signature.maps.get(key, identity_transform)
        while isinstance(bijection, IndependentTransform):
            bijection = bijection.base_transform
        name = "the state" if key is None else repr(key)
        if as_dict(signature.periods).get(key) is not None:
            return f"{name} is periodic"
        if not part.dtype.is_floating_point:
            return f"{name} is of {part.dtype}, not continuous"
        if bijection != identity_transform:
            return f"the distribution of {name} is not continuous and unbounded, as a logarithm is"
    return None

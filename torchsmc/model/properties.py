"""What is known of a model, what each algorithm needs of it, and the check of one by the other."""

from collections.abc import Iterable, Mapping
from dataclasses import KW_ONLY, dataclass
from enum import Enum

from ..data.signature import PRIOR_OF, ModelSignature
from ..errors import ModelError
from ..tensors.warn import warn


class Property(Enum):
    """A property of a model or its filter. Its value completes the message "pmmh needs ..."."""

    INITIAL_DENSITY = "the density of initial"
    TRANSITION_DENSITY = "the density of transition"
    LIKELIHOOD_DENSITY = "the density of likelihood"
    PROPOSAL_DENSITIES = "a density for each proposal, and for what it replaces"
    PROPOSAL = "a proposal"
    EXACT_ADAPTATION = "predictive and optimal_proposal to be exact"
    INITIAL_DRAWS_NOTHING = "the density of initial to cover all its randomness"
    TRANSITION_DRAWS_NOTHING = "the density of transition to cover all its randomness"
    LIKELIHOOD_DRAWS_NOTHING = "the density of likelihood to cover all its randomness"
    PROPOSAL_DRAWS_NOTHING = "the density of a proposal to cover all its randomness"
    REPEATABLE = "a model that keeps no state and draws only through PyTorch"
    NONDEGENERATE_TRANSITION = "a transition with noise in every direction"
    FULL_RANK = "each multivariate normal in transition to have a density"
    NO_FACTORS = "a model with no obs= or pyro.factor"
    CONTINUOUS_LIKELIHOOD = "a likelihood that is continuous in the state"
    NO_JUMPS = "a model with no step function of a continuous state"
    NO_INDICATORS = "a model with no indicator function of a continuous state"
    FIXED_SUPPORTS = "supports and point masses that do not move with a parameter"
    LIKELIHOOD_MOMENTS = "a likelihood that is described by its mean and covariance"
    UNBOUNDED_STATE = "a state that can be shifted along straight lines"
    CONTINUOUS_PART = "a continuous part of the state to smooth"
    CONDITIONALLY_LINEAR = "a conditionally linear Gaussian model"
    UNITS = "a likelihood that is Independent over units"
    LOCAL_LIKELIHOOD = "each unit's likelihood to read only its own block"

    # A property of the data.
    NO_SUBSTEPS = "one transition for each observation"

    # Properties of the filter.
    UNBIASED = "an unbiased likelihood estimate"
    LINEAGES = "a filter whose particles can be smoothed"
    CONDITIONABLE = "a filter that can hold one particle fixed"
    MODEL_WEIGHTS = "a filter that weights whole paths by the model's own densities"


Findings = Mapping[Property, str | None]
"""For each property that was examined, why it does not hold, or None if it holds.

A reason follows the word "but". It has no final full stop, and may go on to give a cure.
"""

_SHOWN_BY_A_RUN = (Property.FIXED_SUPPORTS, Property.LOCAL_LIKELIHOOD, Property.CONTINUOUS_PART)
"""Properties that only a run can show. An algorithm that needs one checks it as it goes."""

_BROKEN_BY_DRAWS_IN = {
    Property.TRANSITION_DRAWS_NOTHING: ("transition",),
    Property.LIKELIHOOD_DRAWS_NOTHING: ("likelihood",),
    Property.EXACT_ADAPTATION: ("predictive", "optimal_proposal"),
}


@dataclass(frozen=True)
class ModelProperties:
    """Which properties hold, and why the others do not. One that was not examined does not hold."""

    findings: Findings

    def holds(self, *properties: Property) -> bool:
        """Return whether all these properties have been shown."""
        return not self.lacking(properties)

    def lacking(self, properties: Iterable[Property]) -> list[Property]:
        """Return those of `properties` that have not been shown."""
        return [wanted for wanted in properties if self.reason(wanted) is not None]

    def reason(self, wanted: Property) -> str | None:
        """Return why a property does not hold, or None if it holds."""
        return self.findings.get(wanted, "that could not be shown of this model")

    def updated(self, findings: Findings) -> "ModelProperties":
        """Return this record with further findings, such as those of a later step."""
        return ModelProperties({**self.findings, **findings})


def record_finding(signature: ModelSignature, examined: Property, reason: str | None) -> None:
    """Record why a property does not hold, or with None that it does. A failure is never undone."""
    if signature.findings.get(examined.name) is None:
        signature.findings[examined.name] = reason


def properties_of(signature: ModelSignature) -> ModelProperties:
    """Return the properties of an analysed model. A run's signature gives its filter's too."""
    findings: dict[Property, str | None] = {
        Property.INITIAL_DENSITY: simulated(signature, ["initial"]),
        Property.TRANSITION_DENSITY: simulated(signature, ["transition"]),
        Property.LIKELIHOOD_DENSITY: simulated(signature, ["likelihood"]),
        Property.INITIAL_DRAWS_NOTHING: drawing(signature, ["initial"]),
        Property.TRANSITION_DRAWS_NOTHING: drawing(signature, ["transition"]),
        Property.LIKELIHOOD_DRAWS_NOTHING: drawing(signature, ["likelihood"]),
        Property.PROPOSAL_DRAWS_NOTHING: drawing(signature, PRIOR_OF),
        Property.REPEATABLE: _UNREPEATABLE if signature.unrepeatable else None,
        Property.FULL_RANK: None,  # Unless the analysis finds a singular one.
        Property.NO_JUMPS: None,  # These two are examined only if there is a gradient.
        Property.NO_INDICATORS: None,
        Property.NO_FACTORS: _factors(signature),
        Property.CONTINUOUS_LIKELIHOOD: None if signature.pathwise else _DISCONTINUOUS,
        Property.LINEAGES: signature.no_smoothing.removesuffix(".") or None,
        **dict.fromkeys(_SHOWN_BY_A_RUN),
    }
    for name, reason in signature.findings.items():
        findings[Property[name]] = findings.get(Property[name]) or reason
    return ModelProperties(findings)


def simulated(signature: ModelSignature, methods: Iterable[str]) -> str | None:
    """Return why one of a model's `methods` has no density, or None if all have one."""
    found = signature.simulators.intersection(methods)
    return returns_value(min(found)) if found else None


def drawing(signature: ModelSignature, methods: Iterable[str]) -> str | None:
    """Return that one of a model's `methods` draws by itself, or None if none does."""
    found = signature.random.intersection(methods)
    return draws_by_itself(min(found)) if found else None


def proposal_densities(signature: ModelSignature, methods: Iterable[str]) -> str | None:
    """Return why a filter that calls the optional `methods` cannot weight by them, or None."""
    weighted = set(methods) - {"lookahead", "optimal_proposal"}  # These are never evaluated.
    return simulated(signature, weighted | {PRIOR_OF[x] for x in weighted if x in PRIOR_OF})


def returns_value(method: str) -> str:
    """Return the reason why a simulator has no density."""
    return (
        f"{method} returns a simulated value. For the density of {method}, return a distribution, "
        "or the value of every latent site as it is"
    )


def draws_by_itself(method: str) -> str:
    """Return the reason why the density of a method that draws by itself is incomplete."""
    return (
        f"{method} draws random numbers of its own, so the distribution that it returns is not "
        "the whole of it. Make that draw a part of the state"
    )


def _factors(signature: ModelSignature) -> str | None:
    found = [method for method, spec in signature.scripts.items() if spec.has_factors]
    return f"{found[0]} has one" if found else None


_UNREPEATABLE = "the model draws random numbers of its own, or changes from call to call"
_SMOOTHABLE = "BootstrapFilter can be smoothed, with any model by method='genealogy'."
_DISCONTINUOUS = "it drops to zero at a boundary that depends on the state"


@dataclass(frozen=True)
class Needs:
    """What an algorithm needs of a model and its filter.

    Attributes:
        name: The algorithm, as a user writes it.
        requires: The properties without which it refuses to run.
        prefers: The properties without which it runs, and warns.
        instead: A sentence that names an algorithm which applies when this one does not.
    """

    name: str
    requires: tuple[Property, ...] = ()
    _: KW_ONLY
    prefers: tuple[Property, ...] = ()
    instead: str = ""

    def explain(self, lacking: Property, reason: str | None) -> str:
        """Return the message for a property that does not hold."""
        instead = _SMOOTHABLE if lacking is Property.LINEAGES else self.instead
        return f"{self.name} needs {lacking.value}, but {reason}. {instead}".rstrip()


DECLARED: dict[str, Needs] = {}
"""The needs of every public algorithm whose module has been imported, by its name."""


def declare(needs: Needs) -> Needs:
    """Register the needs of a public algorithm, and return them."""
    DECLARED[needs.name] = needs
    return needs


def check_needs(needs: Needs, properties: ModelProperties) -> None:
    """Raise a `ModelError` if a required property does not hold, and warn if a preferred one."""
    for lacking in properties.lacking(needs.requires):
        raise ModelError(needs.explain(lacking, properties.reason(lacking)))
    for lacking in properties.lacking(needs.prefers):
        warn(needs.explain(lacking, properties.reason(lacking)))


def check_findings(needs: Needs, findings: Findings) -> None:
    """Check `needs` against a few findings, made before the analysis or in the course of a run."""
    check_needs(needs, ModelProperties({**dict.fromkeys(Property), **findings}))


def rely_on(needs: Needs, signature: ModelSignature) -> None:
    """Check `needs` against a run's signature, and have the run check them again at every step.

    The analysis sees only the first steps, and a method may start to draw by itself at any step.
    """
    properties = properties_of(signature)
    check_needs(needs, properties)
    for needed in (*needs.requires, *needs.prefers):
        for method in _BROKEN_BY_DRAWS_IN.get(needed, ()) if properties.holds(needed) else ():
            signature.must_not_draw[method] = f"{needs.name} needs {needed.value}"

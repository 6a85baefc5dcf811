"""The record of a model's properties, from which the table predicts refusals and warnings."""

import warnings
from contextlib import suppress

from torchsmc import ModelError
from torchsmc.core.config import FilterConfig
from torchsmc.data.series import Data
from torchsmc.learning.gibbs_sampler.conditional_smc import why_not_conditionable
from torchsmc.model.analysis import analyse_model
from torchsmc.model.base import defines
from torchsmc.model.properties import Property, properties_of
from torchsmc.models import ConditionallyLinearGaussian


def _from_its_class(model):
    """Return the findings that a filter's constructor makes, before any analysis."""
    holds = {
        Property.PROPOSAL: True,  # The table gives a proposal to every filter that needs one.
        Property.EXACT_ADAPTATION: defines(model, "predictive"),
        Property.CONDITIONALLY_LINEAR: isinstance(model, ConditionallyLinearGaussian),
    }
    return {name: None if shown else "its class lacks it" for name, shown in holds.items()}


def properties_under(make_filter, model, y, inputs):
    """Return the properties of a model and of its filter, even if the filter refuses the model."""
    data, findings = Data.read(y, inputs), _from_its_class(model)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            pf = make_filter()
        except (ModelError, TypeError):
            return properties_of(analyse_model(model, data)).updated(findings)
        config = FilterConfig.of(pf)
        signature = analyse_model(pf.model, data, config.recipe.methods).copy()
        with suppress(ModelError):  # The filter records its findings before it checks them.
            config.adjust(signature)
    findings[Property.CONDITIONABLE] = why_not_conditionable(pf)
    return properties_of(signature).updated(findings)

"""The Nile, from filtering through smoothing to a forecast."""

import matplotlib.pyplot as plt

import torchsmc
from examples.nile import FLOW, MAXIMUM_LIKELIHOOD, local_level
from examples.options import Options
from torchsmc import plot

options = Options(__doc__)
model = local_level(**MAXIMUM_LIKELIHOOD)
pf = torchsmc.GuidedFilter(model, options.pick(50, 2000))

filtered = pf.run(FLOW, quantiles=(0.05, 0.95))
errors = torchsmc.diagnostics.standard_errors(pf, FLOW)
print(filtered)
print(f"standard error of the log-likelihood: {errors.log_likelihood:.3f}")
print(f"exact log-likelihood: {model.kalman_filter(FLOW).log_likelihood:.3f}")

smoothed = pf.smooth(FLOW, num_paths=500)
print(smoothed.to_frame().loc["1896":"1901"])
future = pf.forecast(filtered.state, 20, num_samples=5000)

figure, axes = plt.subplots(
    3, sharex=True, figsize=(9, 7), height_ratios=(2, 2, 1), layout="constrained"
)
plot.estimates(filtered, FLOW, ax=axes[0]).set(title="The Nile at Aswan", ylabel="flow")
plot.estimates(smoothed, FLOW, ax=axes[1]).set(ylabel="flow")
plot.forecast(future, ax=axes[1])
plot.ess(filtered, ax=axes[2]).set(ylabel="ESS")
options.save(figure, "nile")

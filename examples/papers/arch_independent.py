"""Figure 2 of the 2017 paper: independent resampling against FA-APF and APF on ARCH."""

import matplotlib.pyplot as plt
from torch import Tensor

import torchsmc
from examples.options import Options
from examples.papers.measure import average, classical, draw, independent, rmse, show
from torchsmc.models import ARCH


class BootstrapARCH(ARCH):
    """The paper's APF: exact first-stage weights, and the transition as the proposal."""

    def proposal(self, x: Tensor, y: Tensor, step: torchsmc.Step):
        return self.transition(x, step)

    def initial_proposal(self, y: Tensor, step: torchsmc.Step):
        return self.initial()


options, errors, sizes = Options(__doc__), {}, {}
steps, runs = options.pick((4, 10), (50, 1000))
model, always = ARCH(3.0, 0.75, 1.0), {"resampler": "multinomial", "ess_threshold": 1}
x, y = model.simulate(steps, (runs,))
for size in options.pick((3, 5), (5, 10, 15, 25, 50), (5, 10, 15, 25, 50, 100)):
    filters = {
        "bootstrap": classical(model, size),
        "APF": torchsmc.AuxiliaryFilter(BootstrapARCH(3.0, 0.75, 1.0), size, **always),
        **independent(model, size),
        "FA-APF": torchsmc.FullyAdaptedFilter(model, size, **always),
    }
    results = {name: pf.run(y) for name, pf in filters.items()}
    errors[size] = {name: rmse(result.mean, x) for name, result in results.items()}
    sizes[size] = {"I-SIR-w's ESS / N": average(results["I-SIR-w"].ess.mean(0) / size)}
show("N", {size: errors[size] | sizes[size] for size in errors})

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
draw(left, errors, xlabel="N", ylabel="RMSE")
draw(right, sizes, xlabel="N", ylabel="ESS / N")
options.save(figure, "arch_independent")

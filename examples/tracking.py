"""A target seen by range and bearing, and the ancestry of the particles on a manoeuvring one."""

import matplotlib.pyplot as plt

import torchsmc
from examples.options import Options

options = Options(__doc__)
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")

radar = torchsmc.models.RangeBearing(process_variance=0.3, range_std=1.0, bearing_std=0.04)
states, y = radar.simulate(30)
result = torchsmc.BootstrapFilter(radar, 300, resampler="independent_weighted").run(y)
torchsmc.plot.cloud(result, (0, 2), truth=states, ax=left)
left.set(xlabel="east", ylabel="north", title="Range and bearing")

singer = torchsmc.models.Singer(manoeuvre_probability=0.2, manoeuvre_std=0.3, observation_std=3.0)
result = torchsmc.BootstrapFilter(singer, 200).run(singer.simulate(25)[1], history=True)
torchsmc.plot.genealogy(result, component=1, ax=right)
right.set(xlabel="step", ylabel="speed", title="Singer's model")
options.save(figure, "tracking")

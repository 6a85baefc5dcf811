site_name: torchsmc
site_description: Particle filtering for PyTorch and Pyro
theme:
  name: material
  font: false
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: true
            members_order: source
            filters: ["!^_"]
markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
nav:
  - Getting started: index.md
  - Writing a model: models.md
  - Irregular times and panels: times.md
  - Which filter, which fit?: choosing.md
  - Smoothing and forecasting: smoothing.md
  - Learning parameters: learning.md
  - Fitting a simulator: fitting.md
  - Checking and comparing models: checking.md
  - Pyro: pyro.md
  - Coming from Pyro, NumPyro, particles or pomp: migrating.md
  - Performance: performance.md
  - Repeated calls: prepared.md
  - CUDA: cuda.md
  - Several machines: distributed.md
  - Many dimensions: dimensions.md
  - Independent resampling: independent.md
  - Writing a filter: extending.md
  - What works with what: compatibility.md
  - Troubleshooting: troubleshooting.md
  - The papers: papers.md
  - Architecture: architecture.md
  - API reference: api.md

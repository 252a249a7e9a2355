site_name: jaxcopula
site_description: Marginal likelihoods and Bayes factors in JAX
theme:
  name: readthedocs
nav:
  - Getting started: index.md
  - Formulas and tables: formulas.md
  - Densities and draws: inputs.md
  - Integrations: integrations.md
  - Reading a result: results.md
  - Comparing models: comparing.md
  - Hard posteriors: hard.md
  - Many data sets, jit and devices: many.md
  - Simulation studies: studies.md
  - How it works: method.md
  - Benchmarks and the paper: benchmarks.md
  - Contributing: contributing.md
  - API reference: api.md
hooks:
  - docs/hooks.py
exclude_docs: |
  hooks.py
  __pycache__/
validation:
  omitted_files: warn
  anchors: warn
markdown_extensions:
  - tables
  - fenced_code
  - toc:
      permalink: true
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options:
              warn_missing_types: false
            heading_level: 3
            show_root_heading: true
            show_source: false

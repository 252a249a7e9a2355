site_name: jaxcopula
site_description: Marginal likelihoods and Bayes factors from posterior draws, in JAX
theme:
  name: readthedocs
nav:
  - Getting started: index.md
  - A worked example: worked-example.md
  - Choosing a method: choosing.md
  - Densities and draws: inputs.md
  - Reading the diagnostics: diagnostics.md
  - Integrations: integrations.md
  - Comparing models: comparing.md
  - Prior sensitivity: sensitivity.md
  - Latent variables: latent-variables.md
  - Many runs, compiling, and devices: scaling.md
  - Command line: command-line.md
  - Coming from R: from-r.md
  - How evidence works: method.md
  - Large and curved posteriors: large-and-curved.md
  - Modes, symmetries, and no draws: modes.md
  - The paper's tables: paper.md
  - Accuracy benchmarks: accuracy.md
  - Speed benchmarks: speed.md
  - API reference: api.md
  - Map of the code: contributing.md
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

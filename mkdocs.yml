site_name: jaxcopula
site_description: Marginal likelihoods and Bayes factors from posterior draws, in JAX
theme:
  name: readthedocs
nav:
  - Start:
      - Getting started: index.md
      - A worked example: worked-example.md
      - A recovery study: recovery.md
      - Choosing a method: choosing.md
      - Coming from R: from-r.md
  - Using jaxcopula:
      - Densities and draws: inputs.md
      - Integrations: integrations.md
      - Reading the diagnostics: diagnostics.md
      - Comparing models: comparing.md
      - Restrictions, averages and inclusion: hypotheses.md
      - Which terms matter?: formulas.md
      - Prior sensitivity: sensitivity.md
      - Centred hierarchies: funnels.md
      - Latent variables: latent-variables.md
      - Modes, symmetries, and no draws: modes.md
      - Spending more or less: options.md
      - Many data sets: many.md
      - Simulation studies and groups: studies.md
      - Plans, for jit and vmap: plans.md
      - Many runs, compiling, and devices: scaling.md
      - Command line: command-line.md
  - The method:
      - How evidence works: method.md
      - Funnels, symmetries and modes: structure.md
      - How draws are made: tempering.md
      - The copula flow and the bridge: bridge.md
      - Large and curved posteriors: large-and-curved.md
      - The audit: audit.md
  - Measurements:
      - Accuracy: accuracy.md
      - Speed: speed.md
      - The paper's tables: paper.md
  - Reference:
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

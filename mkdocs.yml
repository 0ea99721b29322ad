site_name: smcjax
site_description: A differentiable particle filter for JAX
theme:
  name: material
  font: false
  features: [content.code.copy]
validation:
  omitted_files: warn
  anchors: warn
markdown_extensions: [tables, pymdownx.superfences]
plugins:
  - search
  - mkdocs-jupyter: { include: ["*.ipynb"], cache: false }
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: google
            docstring_options: { warn_missing_types: false }
            filters: ["!^_"]
            show_bases: false
            show_root_heading: true
            show_source: false
            merge_init_into_class: true
            members_order: alphabetical
hooks: [tools/site_hooks.py]
nav:
  - Start: [index.md, tutorial.md, choosing.md]
  - Models: [writing-a-model.md, models.md, structural.md, from-pomp.md, migrating.md]
  - States: [filters.md, smoothing.md, diagnostics.md, plots.md]
  - Parameters: [fitting.md, analysis.md, panels.md, posterior.md, estimation.md, gradients.md, learning.md]
  - Running: [batch.md, clusters.md, saving.md, command-line.md]
  - Notebooks:
      - notebooks/1_oil_volatility.ipynb
      - notebooks/2_gradients.ipynb
      - notebooks/3_choosing_a_filter.ipynb
      - notebooks/4_speech_enhancement.ipynb
      - notebooks/5_epidemic.ipynb
      - notebooks/6_learning_and_scaling.ipynb
      - notebooks/7_panels.ipynb
  - Reference: [api.md, benchmarks.md, methods.md, bibliography.md, extending.md, architecture.md]

site_name: arcjax
theme: readthedocs
nav:
  - index.md
  - methods.md
  - stopping.md
  - constraints.md
  - fitting.md
  - learning.md
  - jax.md
  - long-runs.md
  - migrating.md
  - papers.md
  - benchmarks.md
  - architecture.md
  - api.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_source: false
            inherited_members: true
            docstring_options:
              warn_missing_types: false
              warn_unknown_params: false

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
  - gpu.md
  - long-runs.md
  - migrating.md
  - research.md
  - Notebooks:
      - notebooks/1_first_steps.md
      - notebooks/2_curve_fitting.md
      - notebooks/3_training_a_network.md
      - notebooks/4_constraints.md
      - notebooks/5_orders.md
      - notebooks/6_worst_case.md
      - notebooks/7_a_failed_solve.md
      - notebooks/8_building_a_method.md
  - papers.md
  - benchmarks.md
  - architecture.md
  - api.md
hooks:
  - docs/notebooks.py
exclude_docs: "*.py"
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_source: false
            show_bases: false
            inherited_members: true
            merge_init_into_class: true
            filters: ["!^_", "^__call__$", "!^init$"]
            extensions: [dataclasses, docs/signatures.py]
            docstring_options:
              returns_multiple_items: false
              warn_missing_types: false
              warn_unknown_params: false

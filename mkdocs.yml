site_name: jaxpgkb
site_description: Inverse problems in JAX, with lambda chosen for you
hooks: [docs/hooks.py]
watch: [README.md, CHANGELOG.md, jaxpgkb, notebooks]
exclude_docs: |
  *.py
  __pycache__/
validation:
  anchors: warn
  omitted_files: warn

theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]

markdown_extensions:
  - admonition
  - pymdownx.superfences
  - pymdownx.highlight
  - pymdownx.arithmatex: { generic: true }
  - toc: { permalink: true }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            separate_signature: true
            merge_init_into_class: true
            members_order: source
            filters: ["!^_"]
            docstring_section_style: list
            # Some keywords of solve are declared where they are read.
            docstring_options: { warn_unknown_params: false, warn_missing_types: false }

nav:
  - index.md
  - getting-started.md
  - Guides:
      - choosing.md
      - operators.md
      - priors.md
      - gradients.md
      - uncertainty.md
      - nonlinear.md
      - photographs.md
      - microscopy.md
      - mri.md
      - statuses.md
      - scale.md
      - migrating.md
  - Notebooks:
      - notebooks/1-first-solve.md
      - notebooks/2-tune-alpha-and-M.md
      - notebooks/3-fit-a-blur.md
      - notebooks/4-solver-as-a-layer.md
      - notebooks/5-edges-bounds-tomography.md
      - notebooks/6-error-bars.md
      - notebooks/7-a-non-linear-model.md
      - notebooks/8-a-microscope-stack.md
      - notebooks/9-train-a-regulariser.md
      - notebooks/10-tune-a-prior-from-the-data.md
      - notebooks/11-learn-a-map-of-weights.md
  - Reference:
      - reference/solve.md
      - reference/solvers.md
      - reference/rules.md
      - reference/operators.md
      - reference/penalties.md
      - reference/pictures.md
      - reference/statuses.md
      - reference/tools.md
  - About:
      - method.md
      - results.md
      - changelog.md
      - contributing.md

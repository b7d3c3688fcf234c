site_name: cbma
site_description: Conformal Bayesian model averaging
site_dir: build/site
# So that the site also opens from disk.
use_directory_urls: false
theme:
  name: readthedocs
  highlightjs: false
extra_css: [site.css]
hooks: [docs/site.py]
exclude_docs: |
  site.py
  __pycache__/
markdown_extensions:
  # The colours go in the page, since the theme's style sheet has none for Pygments.
  - pymdownx.highlight: {noclasses: true, pygments_style: friendly}
  - pymdownx.superfences
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
            docstring_section_style: list
            inherited_members: true
            merge_init_into_class: true
            show_bases: false
            show_root_heading: true
            show_source: false
            filters: ["!^_"]
nav:
  - index.md
  - tutorial.md
  - Guides: [tables.md, linear.md, models.md, samplers.md, sets.md, dependent.md, serving.md]
  - Look up: [guarantees.md, method.md, api.md, reference.md, CHANGELOG.md]
  - Measurements: [peers.md, benchmarks.md, reproduction.md]
  - Development: [architecture.md, CONTRIBUTING.md]

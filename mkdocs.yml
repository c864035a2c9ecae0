site_name: magnusgen
site_description: Fast, exact answers for stochastic equations, ordinary and partial
use_directory_urls: false  # so that the site also opens from a folder
exclude_docs: |
  *.py
  __pycache__
hooks: [docs/hooks.py]
extra_css: [site.css]

theme:
  name: material
  font: false  # The site loads nothing from other hosts.
  features: [navigation.sections, navigation.footer, content.code.copy, search.highlight]

validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn
not_in_nav: examples/*

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: null
            extensions: [docs/docstrings.py]
            heading_level: 3
            members: false
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
            merge_init_into_class: true

markdown_extensions:
  - def_list
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}

nav:
  - Home: index.md
  - Getting started: [tutorial.md, calls.md, gallery.md]
  - Models: [equations.md, models.md, past-linear.md, multiplicative.md, fields.md, large.md]
  - Questions: [ensembles.md, long-runs.md, fitting.md]
  - Reference: [api.md, cli.md, accuracy.md, performance.md]
  - Background: [method.md, paper.md, architecture.md, contributing.md]

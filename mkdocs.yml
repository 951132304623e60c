site_name: bigtrace
site_description: Certified trace-norm completion of huge, sparsely observed matrices
site_dir: dist/site
strict: true
use_directory_urls: false

theme:
  name: readthedocs
  # It would be loaded from another host.
  highlightjs: false

nav:
  - Home: index.md
  - Getting started:
      - tutorial.md
      - input-formats.md
      - migrating.md
  - Fitting:
      - choosing-lambda.md
      - features.md
      - implicit.md
      - tables.md
      - regression.md
      - custom-losses.md
      - certificate.md
  - Using a model:
      - predicting.md
      - intervals.md
      - report.md
      - service.md
  - Large data:
      - scale.md
      - docker.md
      - benchmarks.md
  - Reference:
      - reference.md
      - api.md
      - file-formats.md
  - Internals:
      - architecture.md
      - solver.md
      - polar-geometry.md

validation:
  omitted_files: warn
  anchors: warn

markdown_extensions:
  - toc:
      # The anchors that GitHub makes, so that one link works in both places.
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options:
              warn_missing_types: false
            filters: ["!^_"]
            heading_level: 3
            inherited_members: true
            members_order: source
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

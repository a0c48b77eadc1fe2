site_name: zijax
use_directory_urls: false
theme:
  name: readthedocs
  highlightjs: false
hooks: [docs/hooks.py]
exclude_docs: |
  *.py
  __pycache__/
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
markdown_extensions:
  - toc: {permalink: true, toc_depth: 3}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_options: {warn_missing_types: false}
            extensions: [docs/feature_methods.py, unpack_typeddict]
            filters: ["!^_", "!^(bind|hypers|is_per_row|levels|locate|report|restored|stored)$"]
            inherited_members: true
            show_bases: false
            show_root_heading: true
            show_source: false
            separate_signature: true
            merge_init_into_class: true

nav:
  - index.md
  - Start: [tutorial.md, choosing.md, coming-from.md, troubleshooting.md]
  - Models:
      [models.md, families.md, formulas.md, additive.md, local.md, mixed.md, structures.md,
       fields.md, time-series.md, pairs.md, bayes.md, spatial.md, selection.md, learning.md,
       firth.md, fixed.md, absorbed.md]
  - Inference:
      [results.md, errors.md, surveys.md, tests.md, effects.md, means.md, checking.md, bootstrap.md,
       em.md]
  - Studies: [studies.md, own-methods.md, sample-size.md, long-studies.md]
  - Reporting: [reporting.md, imputation.md, saving.md]
  - Scale and extension: [compilation.md, big-data.md, devices.md, own-models.md, own-family.md, core.md]
  - Reference:
      [glossary.md, parameterisations.md, capabilities.md, performance.md, published-results.md,
       architecture.md, api.md]

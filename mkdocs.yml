site_name: jaxmc
site_description: Structured Markov chains and queues on JAX, with exact gradients
site_dir: build/site
# The site can be read from a folder, and fetches nothing.
use_directory_urls: false
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, navigation.footer]

exclude_docs: /site/
hooks: [docs/site/hooks.py]
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - admonition
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/site/examples.py]
            filters: ["!^_"]
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_signature_annotations: false
            show_source: false

nav:
  - Home: index.md
  - Queues:
      - recipes.md
      - processes.md
      - queues.md
      - general.md
      - batches.md
      - classes.md
      - fluids.md
      - days.md
      - staffing.md
      - simulation.md
  - From a log:
      - planning.md
      - fitting.md
      - files.md
      - cli.md
  - Chains:
      - events.md
      - equations.md
      - chains.md
      - migrating.md
  - Design:
      - optimisation.md
      - sweeps.md
  - Background:
      - failure.md
      - methods.md
      - benchmarks.md
      - contributing.md
  - Reference:
      - reference/processes.md
      - reference/queues.md
      - reference/planning.md
      - reference/fitting.md
      - reference/files.md
      - reference/equations.md
      - reference/chains.md
      - reference/optimisation.md
      - reference/plots.md
      - reference/failure.md

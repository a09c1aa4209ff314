site_name: lgcp_spde
site_description: Approximate Bayesian inference for events in space and time
site_dir: site
use_directory_urls: false
strict: true
exclude_docs: _tools/
hooks: [docs/_tools/hooks.py]
extra_css: [style.css]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  palette: {primary: blue grey}
  icon: {logo: material/scatter-plot}
  features: [navigation.sections, navigation.footer, content.code.copy, search.highlight]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options: {returns_multiple_items: false, returns_named_value: false}
            docstring_section_style: list
            heading_level: 2
            members: false
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

markdown_extensions:
  - tables
  - toc: {permalink: true, toc_depth: 3}
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences

nav:
  - Start:
      - index.md
      - install.md
      - glossary.md
      - coming-from.md
  - Tutorials:
      - tutorials/clusters.md
      - tutorials/earthquakes.md
      - tutorials/shells.md
      - tutorials/nests.md
      - tutorials/trawl.md
      - tutorials/cases.md
  - How-to guides:
      - interface.md
      - files.md
      - recording.md
      - windows.md
      - choosing.md
      - resolution.md
      - checks.md
      - results.md
      - report.md
      - triggering.md
      - histories.md
      - free-kernel.md
      - infections.md
      - smooths.md
      - fields.md
      - marks.md
      - time-only.md
      - counts.md
      - responses.md
      - detection.md
      - joint.md
      - galaxies.md
      - sspsf.md
      - large-surveys.md
      - saving.md
      - own-components.md
      - own-families.md
  - The method:
      - model.md
      - method.md
      - accuracy.md
      - references.md
      - architecture.md
      - code-map.md
  - Reference:
      - reference/index.md
      - reference/models.md
      - reference/fits.md
      - reference/data.md
      - reference/galaxy.md
      - reference/components.md
      - command-line.md
  - The project:
      - CHANGELOG.md
      - CONTRIBUTING.md

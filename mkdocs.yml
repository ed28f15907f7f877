site_name: relearn
site_description: Ask your tables a question in one line, and get a model that you can read.
site_dir: build/site
# The pages then also work when opened from a folder, without a server.
use_directory_urls: false

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections]

markdown_extensions:
  - admonition
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 4

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_source: false
            members_order: source
            inherited_members: true
            filters: ["!^_"]
            # A result that takes two lines to describe is still one result.
            docstring_options: {returns_multiple_items: false}

# With --strict, each of these fails the build.
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Start:
      - Overview: index.md
      - Tutorial: tutorial.md
      - Glossary: glossary.md
  - Ask a question:
      - Targets and leaks: targets.md
      - Forecasts: forecasts.md
      - Recommendations: recommendations.md
      - Knowledge graphs: graphs.md
      - The scorecard: boost.md
      - Time: time.md
      - Windows: windows.md
      - Which learner: choosing.md
  - Your data:
      - Tables and files: tables.md
      - Live databases: warehouse.md
      - Task files: task-files.md
  - Put it to work:
      - Deployment: deployment.md
      - Jobs: jobs.md
      - The rule tables: rule-tables.md
  - Reference:
      - Commands: commands.md
      - Python: python.md
      - API: api.md
      - Benchmarks: benchmarks.md
      - Upgrading: upgrading.md
  - For researchers:
      - LPADs: lpad.md
      - Constructs: constructs.md
      - LIFTCOVER: liftcover.md
      - LEMUR and its relatives: lemur.md
      - Markov logic: markov-logic.md
      - Markov logic structure: mln-structure.md
      - Other Markov logic learners: mln-rivals.md
      - Aleph and its relatives: aleph.md
      - Fact formats: fact-formats.md
      - Alchemy: alchemy.md
  - For maintainers:
      - Architecture: architecture.md

site_name: ase-gym
site_description: Reinforcement learning without one dangerous step
use_directory_urls: false
exclude_docs: |
  /site/*.py
  /sweeps/
hooks: [docs/site/hooks.py]
watch: [README.md, ase_gym, agents, benchmarks]
extra_css: [site/extra.css]
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  icon: { logo: material/shield-check }
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]
  palette:
    - { media: "(prefers-color-scheme: light)", scheme: default, primary: blue grey, accent: blue }
    - { media: "(prefers-color-scheme: dark)", scheme: slate, primary: blue grey, accent: blue }

nav:
  - Home: index.md
  - Install: install.md
  - Tutorial: tutorial.md
  - Examples: examples.md
  - Shield a learner:
      - The shield: shield.md
      - Learning from a log: logs.md
      - Libraries: libraries.md
      - Any control loop: filter.md
  - Write a prior:
      - Rules: rules.md
      - Physics: physics.md
      - Equations: equations.md
      - Sensors and logs: sensors.md
      - Prior: prior.md
  - Run experiments:
      - Benchmarks: benchmarks.md
      - Run folders: run-folders.md
      - Safety-Gymnasium: safety-gymnasium.md
      - Worlds: worlds.md
      - Agents: agents.md
  - Judge the claims:
      - The guarantee: guarantee.md
      - Proof for a Prior: proof-prior.md
      - Proof for Rules: proof-rules.md
      - Proof for Physics: proof-physics.md
      - Proof for Equations: proof-equations.md
      - Results: results.md
      - References: references.md
  - Look it up:
      - Warnings and refusals: troubleshooting.md
      - Glossary: glossary.md
      - Limits: limits.md
      - Development: development.md
  - API reference:
      - ase_gym: reference/ase_gym.md
      - ase_gym.presets: reference/ase_gym.presets.md
      - agents: reference/agents.md
      - agents.sb3: reference/agents.sb3.md
      - benchmarks: reference/benchmarks.md

markdown_extensions:
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true }

plugins:
  - search:
      # So that a search for "masks" finds `action_masks()`.
      separator: '[\s\-_.,:;!=\[\]()"`/]+'
  - mkdocstrings:
      handlers:
        python:
          options:
            preload_modules: [ase_gym]
            heading_level: 2
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            line_length: 60
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
            docstring_section_style: list
            docstring_options:
              returns_multiple_items: false
              # The callbacks inherit `verbose` from stable-baselines3, whose source is not read.
              warn_unknown_params: false
              warn_missing_types: false

title: Bidding into an AC market
author: the bilevel contributors
copyright: "2026"
only_build_toc_files: true
bibtex_bibfiles: [references.bib]

execute:
  execute_notebooks: "off" # papermill has run them
  stderr_output: remove

parse:
  myst_enable_extensions: [amsmath, attrs_inline, colon_fence, deflist, dollarmath, substitution]

html:
  use_multitoc_numbering: false

sphinx:
  extra_extensions: [sphinx.ext.autodoc, sphinx-mathjax-offline]
  local_extensions: { repository: _ext, landing: _ext, findings: _ext }
  config:
    autodoc_member_order: bysource
    autodoc_typehints: none
    bibtex_default_style: plain
    bibtex_reference_style: author_year
    myst_heading_anchors: 3
    nb_merge_streams: true
    nb_render_markdown_format: myst # so that links work in what a notebook prints
    nb_code_prompt_show: Show the code
    nb_code_prompt_hide: Hide the code
    html_context: { default_mode: auto }
    html_theme_options:
      navbar_persistent: [] # or the search box shows twice

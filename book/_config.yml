title: Bidding into an AC market
author: the bilevel contributors
copyright: "2026"
only_build_toc_files: true

execute:
  execute_notebooks: "off" # papermill has run them
  stderr_output: remove

parse:
  myst_enable_extensions: [amsmath, colon_fence, dollarmath]

html:
  use_multitoc_numbering: false

sphinx:
  extra_extensions: [sphinx.ext.autodoc, sphinx-mathjax-offline]
  config:
    autodoc_member_order: bysource
    autodoc_typehints: none
    html_theme_options:
      navbar_persistent: [] # or the search box shows twice

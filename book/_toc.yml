format: jb-book
root: notebooks/index
parts:
  - caption: The method
    chapters:
      - file: notebooks/first_solve
      - file: model
      - file: techniques
      - file: notebooks/smoothing
  - caption: The paper's case studies
    chapters:
      - file: notebooks/accuracy
      - file: notebooks/reactive
      - file: notebooks/comparison
      - file: notebooks/scorecard
  - caption: Beyond the paper
    chapters:
      - file: notebooks/beyond
      - file: notebooks/speed
  - caption: Using it
    chapters:
      - file: notebooks/own_network
      - file: running
      - file: api
      - file: notebooks/command_line
      - file: references

format: jb-book
root: index
parts:
  - caption: The method
    chapters:
      - file: notebooks/price_maker
      - file: notebooks/one_level
      - file: notebooks/network
      - file: notebooks/techniques
      - file: notebooks/smoothing
      - file: notebooks/cones
      - file: notebooks/two_buses
      - file: notebooks/algorithm
  - caption: The paper's case studies
    chapters:
      - file: accuracy
        sections: [{file: notebooks/accuracy}]
      - file: reactive
        sections: [{file: notebooks/reactive}]
      - file: comparison
        sections: [{file: notebooks/comparison}]
      - file: scorecard
        sections: [{file: notebooks/scorecard}]
  - caption: Beyond the paper
    chapters:
      - file: notebooks/reduced
      - file: notebooks/beyond
      - file: notebooks/speed
  - caption: Using it
    chapters:
      - file: notebooks/first_solve
      - file: notebooks/own_network
  - caption: Your own leader
    chapters:
      - file: notebooks/generator
      - file: notebooks/siting
      - file: notebooks/own_asset
  - caption: A wider market
    chapters:
      - file: notebooks/scenarios
      - file: notebooks/wind
      - file: notebooks/reserve
      - file: notebooks/rivals
      - file: notebooks/line_or_battery
  - caption: Your own method
    chapters:
      - file: notebooks/own_technique
      - file: notebooks/own_market
  - caption: Reference
    chapters:
      - file: notation
      - file: model
      - file: files
      - file: extending
      - file: running
      - file: api
      - file: notebooks/command_line
      - file: references

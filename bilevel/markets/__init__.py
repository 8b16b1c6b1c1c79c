"""The equations of one period's market in four formulations, each written once in Pyomo."""

from bilevel.markets import cpsota, dc, jabr

# name -> build(network, each market's conditions, exact solutions to expand around) -> Pyomo model
CONVEX_MARKETS = {"cpsota": cpsota.build, "jabr": jabr.build, "dc": dc.build}
ACTIVE_ONLY = {"dc"}  # these have no reactive power
EXPANDED = {"cpsota"}  # these cannot be built without the exact solutions

"""The equations of one period's market in four formulations, each written once in Pyomo."""

from bilevel.markets.cpsota import Cpsota
from bilevel.markets.dc import Dc
from bilevel.markets.jabr import Jabr

CONVEX_MARKETS = {"cpsota": Cpsota(), "jabr": Jabr(), "dc": Dc()}

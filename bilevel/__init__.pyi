from .api import clear as clear
from .api import opf as opf
from .api import single_level_model as single_level_model
from .api import solve as solve
from .errors import InputError as InputError
from .errors import ResultWarning as ResultWarning
from .full.any_model import ipopt as ipopt
from .grid.named import load_network as load_network
from .grid.network import Network as Network
from .leaders.asset import Asset as Asset
from .leaders.asset import Size as Size
from .leaders.generator import Generator as Generator
from .leaders.storage import Storage as Storage
from .markets.formulation import Formulation as Formulation
from .readers.reserve import Reserve as Reserve
from .readers.scenarios import Scenario as Scenario
from .results.market import Market as Market
from .results.result import OpfResult as OpfResult
from .results.result import Result as Result
from .sweeps.sweep import read_sweep as read_sweep
from .sweeps.sweep import sweep as sweep
from .techniques.technique import Technique as Technique

__version__: str

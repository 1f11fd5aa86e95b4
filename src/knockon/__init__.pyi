# The whole public interface. Editors read this file, and so does Knockon.
# isort: skip_file

# Each analysis is also a command. `study` runs them in this order.
from knockon.analyses.study import study as study
from knockon.analyses.check import check as check
from knockon.analyses.rank import rank as rank
from knockon.analyses.stress import stress as stress
from knockon.analyses.project import project as project
from knockon.analyses.sensitivity import sensitivity as sensitivity
from knockon.analyses.changes import changes as changes
from knockon.analyses.simulate import simulate as simulate
from knockon.analyses.compare import compare as compare
from knockon.analyses.sweep import sweep as sweep
from knockon.analyses.determinants import determinants as determinants
from knockon.analyses.rates import rates as rates
from knockon.analyses.runs import runs as runs
from knockon.analyses.supply import supply as supply
from knockon.analyses.monitor import monitor as monitor
from knockon.analyses.topology import topology as topology
from knockon.analyses.correlated import correlated as correlated
from knockon.analyses.cycles import cycles as cycles
from knockon.analyses.marginal import marginal as marginal
from knockon.analyses.capital import capital as capital
from knockon.analyses.reverse import reverse as reverse
from knockon.analyses.study import demo as demo

# Commands that make data.
from knockon.networks.reconstruct import reconstruct as reconstruct
from knockon.networks.generate import generate as generate

# Other commands.
from knockon.whatif.server import explore as explore
from knockon.files.drafting.draft import init as init

# The rest.
from knockon.files.load import load as load
from knockon.models.model import Model as Model
from knockon.results.result import Result as Result
from knockon.results.reopening import load_result as load_result
from knockon.system.system import System as System
from knockon.support.errors import AccuracyError as AccuracyError
from knockon.support.errors import ClusterError as ClusterError
from knockon.support.errors import DataError as DataError
from knockon.support.errors import KnockonError as KnockonError
from knockon.support.errors import OptionError as OptionError
from knockon.support.errors import OutputError as OutputError
from knockon.support.errors import TooLargeError as TooLargeError
from knockon.support.version import __version__ as __version__

from . import _setup
_setup.configure()
from ._model.model import Model
from ._model.parameters import param
from ._model.distributions import Normal

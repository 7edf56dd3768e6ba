"""Privacy-preserving link prediction. Only the names in `__all__` are a stable interface."""

from pplpd.api.client import Client
from pplpd.model.errors import InputError, PplpdError
from pplpd.model.results import Forecast, Job, Plan, Result
from pplpd.version import VERSION

__all__ = ["Client", "Forecast", "InputError", "Job", "Plan", "PplpdError", "Result"]
__version__ = VERSION

"""What is measured. A family owns the variance, the likelihood, the checks and the words."""

from stagewise.models.families.base import Family, Responses
from stagewise.models.families.binomial import Binomial
from stagewise.models.families.normal import Normal
from stagewise.models.families.poisson import Poisson

BINOMIAL, POISSON, NORMAL, UNOBSERVED = Binomial(), Poisson(), Normal(), Family()
FAMILIES = (BINOMIAL, POISSON, NORMAL)

__all__ = ["BINOMIAL", "FAMILIES", "NORMAL", "POISSON", "UNOBSERVED", "Family", "Responses"]

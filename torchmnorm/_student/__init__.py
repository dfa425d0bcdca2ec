"""Student's t and equicoordinate quantiles, on the normal kernels. See docs/student.md.

| modules | job |
| --- | --- |
| functions, distribution | the public names |
| model | densities, draws, conditioning and censoring |
| operators, adaptive, rows | the way into the code below, which branches on values |
| quantile, roots | the search for a quantile |
| scale | the integral over the scale |
"""

from torchmnorm._student.distribution import MultivariateStudentTBox
from torchmnorm._student.functions import dmvt, pmvt, qmnorm, qmvt, rmvt

__all__ = ["MultivariateStudentTBox", "dmvt", "pmvt", "qmnorm", "qmvt", "rmvt"]

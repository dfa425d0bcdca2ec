"""The stated limits on sizes."""

MAX_DIMENSION = 4096
MAX_STRUCTURED_DIMENSION = 2**20
MAX_CONSTRAINTS = 2**16
MAX_DRAWS = 2**30
MAX_RTOL_DRAWS = 2**22
MAX_POINTS = 2**28  # entries of a table from halton or richtmyer
AUTO_QUADRATURE = 5
MAX_QUADRATURE = 6  # kMaxQuadrature in csrc/api/box.h
MAX_CLOSED_FORM = 64
DENSE_RANKING = 256  # alternatives up to which a ranking's contrasts are written out
MAX_GRADIENT_BOUND = 14
MAX_PGN_DEGREE = 16

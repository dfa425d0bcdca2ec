"""The tests that every structure inherits. A fixture subclasses `Conformance`: see form.py."""

import pytest

pytest.register_assert_rewrite(f"{__name__}.agreement", f"{__name__}.in_torch")

from tests.structures.conformance.agreement import AgreesWithDense  # noqa: E402
from tests.structures.conformance.in_torch import ActsAsAnOperator  # noqa: E402


class Conformance(AgreesWithDense, ActsAsAnOperator):
    pass

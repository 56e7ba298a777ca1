"""Runs the installed scikit-learn's `test_logistic.py` with our two classes in place of its own.

Further arguments go to pytest. It fails if too few cases pass. Cases that never fit one of our
classes test only scikit-learn, and are counted apart. docs/migrating.md explains the failures.
"""

import sys
from collections import Counter
from functools import wraps

import pytest

import pianomlr

MODULE = "sklearn.linear_model.tests.test_logistic"
NAMES = "LogisticRegression", "LogisticRegressionCV"
HOMES = "sklearn.linear_model", "sklearn.linear_model._logistic"
LEAST_SHARE = 0.85


class Swap:
    """A pytest plugin."""

    def __init__(self):
        self.outcomes, self.ours, self.has_fitted = Counter(), Counter(), False

    @pytest.hookimpl(wrapper=True)
    def pytest_collection(self):
        """Only while the tests are imported, so that scikit-learn's own code is left as it is."""
        with pytest.MonkeyPatch.context() as patch:
            for name in NAMES:
                kind = getattr(pianomlr, name)
                kind._check_arguments = self.noting(kind._check_arguments)
                for home in HOMES:
                    patch.setattr(f"{home}.{name}", kind)
            return (yield)

    def noting(self, method):
        @wraps(method)
        def noted(model):
            self.has_fitted = True
            return method(model)

        return noted

    def pytest_runtest_logreport(self, report):
        if report.when == "setup":
            self.has_fitted = False
        if report.when == "call" or report.failed:
            self.outcomes[report.outcome] += 1
            self.ours[report.outcome] += self.has_fitted


def share(outcomes, what):
    ran = outcomes["passed"] + outcomes["failed"]
    print(f"{outcomes['passed']} of {ran} {what} pass: {outcomes['passed'] / max(ran, 1):.1%}")
    return outcomes["passed"] / max(ran, 1)


if __name__ == "__main__":
    swap = Swap()
    for name in NAMES:
        getattr(pianomlr, name)  # so that ours subclass the originals
    options = ["-c", "/dev/null", "-p", "no:cacheprovider", "-q", "--tb=no", "--disable-warnings"]
    pytest.main([*options, "--pyargs", MODULE, *sys.argv[1:]], plugins=[swap])
    overall = share(swap.outcomes, "cases")
    own = share(swap.ours, "cases that fit one of our classes")
    sys.exit(min(overall, own) < LEAST_SHARE)

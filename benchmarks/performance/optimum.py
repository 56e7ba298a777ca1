"""Fit each case once on default settings, and show how near the optimum that ends."""

import argparse
import time

from benchmarks.harness.cases import load_cases
from pianomlr import PianoClassifier


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.performance.optimum", description=__doc__
    )
    parser.add_argument("folder", help="holds cases.json and data/")
    parser.add_argument("cases", nargs="*", help="case names (default: all)")
    args = parser.parse_args()
    try:
        cases = load_cases(args.folder, args.cases)
    except (OSError, ValueError) as error:
        parser.error(str(error))

    print("| case                 |  seconds | iterations |  distance |  dual gap |")
    print("|----------------------|---------:|-----------:|----------:|----------:|")
    for case in cases:
        X, y = case.load()
        model = PianoClassifier(alpha=case.alpha, l1_ratio=case.l1_ratio, grouped=case.grouped)
        start = time.perf_counter()
        model.fit(X, y)
        seconds = time.perf_counter() - start
        distance = case.distance(X, y, model.coef_, model.intercept_)
        print(
            f"| {case.name:20} | {seconds:8.3f} | {model.n_iter_:10} | {distance:9.1e} "
            f"| {model.dual_gap_ / model.objective_:9.1e} |",
            flush=True,
        )


if __name__ == "__main__":
    main()

"""Create the peers' virtual environments, beside the benchmarks folder."""

import argparse
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]

_SCIKIT_LEARN = "scikit-learn==1.9.*"
_REQUIREMENTS = {
    "peers": [
        _SCIKIT_LEARN,
        "python-glmnet==2.6.*",
        "cyanure==1.2.*",
        "liblinear-multicore==2.50.*",
        "skglm==0.5",
        "abess==0.4.*",
        "dask-ml",
    ],
    "adelie": [_SCIKIT_LEARN, "adelie==1.1.*", "numpy<2"],
    "intelex": [_SCIKIT_LEARN, "scikit-learn-intelex==2026.*"],
    "r": [_SCIKIT_LEARN, "rpy2==3.5.*"],  # R and its glmnet must be there already
    "sklearn": ["scikit-learn==1.10.*"],  # for its Newton-CD solvers
}


def _python(name: str) -> Path:
    return ROOT / f".venv-{name}" / "bin" / "python"


def interpreter(name: str | None) -> str:
    """Return the environment's Python or, if it was not created, the running one."""
    return str(_python(name)) if name and _python(name).exists() else sys.executable


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.harness.environments", description=__doc__
    )
    parser.add_argument(
        "--newest",
        default=sys.executable,
        metavar="PYTHON",
        help="3.12 or later, for scikit-learn 1.10 (default: this one)",
    )
    newest, failed = parser.parse_args().newest, []
    for name, packages in _REQUIREMENTS.items():
        python = newest if name == "sklearn" else sys.executable
        subprocess.run([python, "-m", "venv", _python(name).parents[1]], check=True)
        command = [str(_python(name)), "-m", "pip", "install", *packages]
        if subprocess.run(command).returncode:
            failed.append(name)
    if failed:
        raise SystemExit(f"These environments are incomplete: {', '.join(failed)}")


if __name__ == "__main__":
    main()

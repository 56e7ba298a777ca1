"""Create the peers' virtual environments, beside the benchmarks folder."""

import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]

_REQUIREMENTS = {
    "peers": [
        "python-glmnet==2.6.*",
        "cyanure==1.2.*",
        "liblinear-multicore==2.50.*",
        "skglm==0.5",
        "abess==0.4.*",
        "dask-ml",
    ],
    "adelie": ["adelie==1.1.*", "numpy<2"],
    "intelex": ["scikit-learn-intelex==2026.*"],
    "r": ["rpy2==3.5.*"],  # R and its glmnet must be there already
}


def _python(name: str) -> Path:
    return ROOT / f".venv-{name}" / "bin" / "python"


def interpreter(name: str | None) -> str:
    """Return the environment's Python or, if it was not created, the running one."""
    return str(_python(name)) if name and _python(name).exists() else sys.executable


def main() -> None:
    failed = []
    for name, packages in _REQUIREMENTS.items():
        venv.create(_python(name).parents[1], with_pip=True, symlinks=True)
        command = [str(_python(name)), "-m", "pip", "install", "scikit-learn==1.9.*", *packages]
        if subprocess.run(command).returncode:
            failed.append(name)
    if failed:
        raise SystemExit(f"These environments are incomplete: {', '.join(failed)}")


if __name__ == "__main__":
    main()

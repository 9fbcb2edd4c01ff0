"""Sets up .venv beside this file when it is needed, and runs markovrel or the project's checks in it.

python3 run.py COMMAND ...   any markovrel command
python3 run.py edit [FILE]   the workbench, with the libraries that it needs
python3 run.py test ...      the tests; further arguments go to pytest
python3 run.py deep ...      the deep run: many random models, and the slowest tests
python3 run.py lint          ruff, mypy and the layers
python3 run.py bench ...     the benchmarks
python3 run.py lowest ...    the tests, in .venv-lowest with the oldest libraries that pyproject.toml allows
"""

import hashlib
import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
JOBS = {
    "test": [["python", "-m", "pytest", "-n", "auto", "--maxprocesses", "4", "--dist", "worksteal"]],
    "lint": [["ruff", "check", "."], ["ruff", "format", "--check", "."], ["mypy"], ["lint-imports"]],
    "bench": [["python", "-m", "benchmarks"]],
}
JOBS["deep"] = [[*JOBS["test"][0], "-m", "deep"]]
JOBS["lowest"] = JOBS["test"]


def programs(job: str) -> Path:
    return ROOT / (".venv-lowest" if job == "lowest" else ".venv") / ("Scripts" if os.name == "nt" else "bin")


def floors() -> list[str]:
    """Each library of the product and its extras for users, pinned to its lowest version."""
    import tomllib

    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    extras = [own for name, own in project["optional-dependencies"].items() if name not in JOBS]
    return [line.split(",")[0].replace(">=", "==") for own in [project["dependencies"], *extras] for line in own]


def install(job: str) -> None:
    """Once for each job or extra, and again whenever pyproject.toml changes."""
    wanted, home = hashlib.sha256((ROOT / "pyproject.toml").read_bytes()).hexdigest(), programs(job).parent
    stamp = home / f"installed-{job or 'base'}"
    if stamp.exists() and stamp.read_text() == wanted:
        return
    print(f"Installing markovrel into {home.name}; this takes a minute or two.", file=sys.stderr)
    if not any(programs(job).glob("pip*")):
        venv.create(home, with_pip=True)
    pip = [str(programs(job) / "python"), "-m", "pip", "install", "--quiet", "--disable-pip-version-check"]
    packages = [".[test]", *floors()] if job == "lowest" else [f".[{job}]" if job else "."]
    if subprocess.call([*pip, "--editable", *packages], cwd=ROOT, stdout=sys.stderr):
        sys.exit("The installation failed; pip's message is above.")
    stamp.write_text(wanted)


def main(arguments: list[str]) -> int:
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit("markovrel needs Python 3.11 or later.")
    job = arguments[0] if arguments and arguments[0] in JOBS else ""
    if arguments[:1] == ["edit"]:
        install("workbench")
    else:
        install("test" if job == "deep" else job)
    if job in ("test", "deep", "lowest"):
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the tests already run on every core
    for program, *options in JOBS.get(job, [["python", "-m", "markovrel"]]):
        status = subprocess.call(
            [str(programs(job) / program), *options, *arguments[bool(job) :]], cwd=ROOT if job else None
        )
        if status:
            return status
    return 0


if __name__ == "__main__":
    try:
        sys.exit(main(sys.argv[1:]))
    except KeyboardInterrupt:
        sys.exit(130)

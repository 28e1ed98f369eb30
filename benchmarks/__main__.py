"""Run all benchmarks, or those named: python -m benchmarks [NAME...]."""

import importlib
import pkgutil
import sys

import benchmarks.measure


def main(names: list[str]) -> int:
    known = [module.name for module in pkgutil.iter_modules(benchmarks.measure.__path__)]
    if unknown := set(names) - set(known):
        sys.exit(f"Unknown benchmarks: {', '.join(unknown)}. Choose from: {', '.join(known)}.")
    missed = 0
    for name in names or known:
        print(f"# {name}", flush=True)
        for figure in importlib.import_module(f"benchmarks.measure.{name}").run():
            print(figure, flush=True)
            missed += not figure.holds
    return int(missed > 0)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))

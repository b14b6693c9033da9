"""The mutation run: `python -m tests.mutation node` or `gateway`, from the top of the tree.

It passes if the tests or strict mypy catch 95 % of mutmut's mutants, and TARGET.toml says
why each of the rest is harmless. FILES narrows it to some of the target's modules.
"""

import json
import math
import os
import tomllib
from pathlib import Path

import click
import pytest

from tests.mutation.mutants import leave_uncompiled, mutants_of
from tests.mutation.trial import Trial
from tests.mutation.typecheck import ill_typed

LEAST_KILLED = 0.95
TARGETS = {
    "node": (
        "firmware_bridge/node",
        ["tests/firmware", "-k", "python or test_parts or the_nodes_agree or diagram"],
    ),
    "gateway": ("controller/gateway", ["tests/gateway", "tests/protocol/test_intake.py"]),
}


def reviewed(target):
    path = Path(__file__).with_name(f"{target}.toml")
    groups = tomllib.loads(path.read_text())["harmless"] if path.exists() else []
    return {name for group in groups if group["why"] for name in group["mutants"]}


@click.command(help=__doc__)
@click.argument("target", type=click.Choice(list(TARGETS)))
@click.argument("files", nargs=-1)
@click.option(
    "--resume", is_flag=True, help="Try only what is new, or survived last time and is not reviewed."
)
@click.option("--budget", default=math.inf, help="CPU seconds after which a mutant counts as a survivor.")
def main(target, files, resume, budget):
    os.environ["PYTEST_DISABLE_PLUGIN_AUTOLOAD"] = "1"
    folder, tests = TARGETS[target]
    leave_uncompiled(folder.replace("/", "."))
    paths = [Path(folder, name) for name in files] or sorted(Path(folder).glob("*.py"))
    mutants = [mutant for path in paths for mutant in mutants_of(path)]
    harmless, store = reviewed(target), Path("out", f"mutation-{target}.json")
    store.parent.mkdir(exist_ok=True)
    killers = json.loads(store.read_text()) if store.exists() else {}
    settled = harmless | {name for name, killer in killers.items() if killer} if resume else set()

    with os.fdopen(os.dup(2), "w", buffering=1) as progress:

        def note(mutant, killer):
            killers[mutant.name] = killer
            if not killer:
                store.write_text(json.dumps(killers, indent=0))
                print("passed the tests:", mutant.name, file=progress)

        trial = Trial([mutant for mutant in mutants if mutant.name not in settled], killers, budget, note)
        status = pytest.main([*tests, "-qq", "--assert=plain", "-p", "no:cacheprovider"], plugins=[trial])
    if status:
        raise SystemExit(status)
    killers |= {mutant.name: "mypy" for mutant in ill_typed([m for m in mutants if not killers.get(m.name)])}
    store.write_text(json.dumps(killers, indent=0))

    survivors = [mutant.name for mutant in mutants if not killers.get(mutant.name)]
    share = 1 - len(survivors) / len(mutants)
    problems = [f"not reviewed: {name}" for name in survivors if name not in harmless]
    if not files:
        problems += [
            f"reviewed, but no longer a survivor: {name}" for name in sorted(harmless - {*survivors})
        ]
    print(*problems, sep="\n")
    by_mypy = sum(killers.get(mutant.name) == "mypy" for mutant in mutants)
    print(
        f"{target}: {share:.1%} of {len(mutants)} killed, {by_mypy} by mypy alone; {len(survivors)} survive"
    )
    raise SystemExit(bool(problems) or share < LEAST_KILLED)


main()

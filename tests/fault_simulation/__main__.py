import logging
import sys
from collections import Counter

from .world import World


def outcomes(world):
    for verdict in world.verdicts():
        kind = "withdrawal by " if verdict.withdrawal else "second attempt by " * (verdict.attempt - 1)
        yield f"{kind}{verdict.method}: {verdict.verdict}"
        yield f"proof: {verdict.proof.status}"
    for case in world.server.cases(settled_too=True):
        if case.attempt.audit:
            yield from (f"{case.attempt.method}: removed", f"proof: {case.attempt.audit.status}")


def main(first, end=None):
    if end is None:
        logging.basicConfig(level=logging.INFO, stream=sys.stdout, format="     > %(message)s")
        print(*outcomes(World(first, tell=print).run()), sep="\n")
        return 0
    logging.disable()
    counts, failures = Counter(), 0
    for seed in range(first, end):
        try:
            world = World(seed).run()
            counts += world.counts + Counter(outcomes(world))
        except Exception as error:
            failures += 1
            print(f"seed {seed}: {error!r}", flush=True)
    print(*(f"{count:8} {what}" for what, count in sorted(counts.items())), sep="\n")
    print(f"{failures} of {end - first} seeds failed.")
    return bool(failures)


sys.exit(main(*map(int, sys.argv[1:])))

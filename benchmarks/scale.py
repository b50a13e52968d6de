"""How time, memory and disk grow with clients, cohort and rounds. Run it on an idle machine."""

from functools import partial
from typing import Any

from common import arguments, print_table, remembered
from timed_run import seconds_a_round, timed_run

MIB = 1 << 20


def federation(clients: int, cohort: int, rounds: int) -> list[str]:
    """Six digits to a client, so that the machinery is what is measured."""
    sizes = {"clients": clients, "per_round": cohort, "rounds": rounds}
    return [f"data.limit={6 * clients}", *(f"federation.{key}={value}" for key, value in sizes.items())]


RUNS: dict[str, tuple[list[str], *tuple[str, ...]]] = {
    "LeNet-5, gRPC, 100 clients, 10 a round": (federation(100, 10, 2000), "--grpc"),
    "LeNet-5, gRPC, 1,000 clients, 100 a round": (federation(1000, 100, 100), "--grpc"),
    "LeNet-5, simulated, 100 clients, 10 a round": (federation(100, 10, 2000),),
    "LeNet-5, simulated, 1,000 clients, 100 a round": (federation(1000, 100, 20),),
    "LeNet-5, simulated, 10,000 clients, 100 a round": (federation(10_000, 100, 20),),
}


def line(name: str, result: dict[str, Any]) -> list[object]:
    rounds = len(result["round_ends"])
    early, late = slice(rounds // 5, 2 * rounds // 5), slice(4 * rounds // 5, None)
    memory, disk = ([max(result[key][part]) for part in (early, late)] for key in ("memory", "disk"))
    return [
        name,
        rounds,
        f"{result['round_ends'][0]:.0f}",
        f"{1000 * seconds_a_round(result) * rounds / result['updates']:.1f}",
        " / ".join(f"{each / MIB:.0f}" for each in (*memory, result["peak_memory"])),
        " / ".join(f"{each / MIB:.0f}" for each in disk),
    ]


def main() -> None:
    given = arguments(__doc__).parse_args()
    header = [
        "",
        "rounds",
        "s to round 1",
        "ms for each update",
        "server's MiB: early / late / peak",
        "disk MiB: early / late",
    ]

    def result(name: str) -> Any:
        settings, *flags = RUNS[name]
        measure = partial(timed_run, "mnist", [*settings, *given.set], *flags)
        return remembered(given.out / f"{''.join(filter(str.isalnum, name))}.json", measure)

    print_table(header, (line(name, result(name)) for name in RUNS))


if __name__ == "__main__":
    main()

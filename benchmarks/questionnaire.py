"""A whole questionnaire, beside svy, R's survey package, and the floor, which is a bare numpy script.

Each row of the table is a ratio of two whole processes that were measured in turn. The slow peers run once.
"""

import argparse
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import polars as pl
from measuring import HERE, ROUNDS, Cost, in_turn, measure, require_agreement, surveyfill

SLOW = ("svy", "R")
# The files that a program needs, beyond those that make_questionnaire.py always writes.
EXTRAS = {"R": "csv", "supplied": "supplied", "classes_100": "classes", "classes_10000": "classes"}
# The result that a peer writes, and how near it must be. The gaps come of where each stops raking.
PEERS = {"svy": ("svy.csv", 1e-4), "R": ("r.csv", 1e-6), "floor": ("numpy.csv", 1e-6)}


@dataclass(frozen=True)
class Work:
    program: str  # a peer; a spec of make_questionnaire.py; or `outputs`, which is hot_deck with them all
    rows: int
    items: int

    def __str__(self) -> str:
        return f"{self.program}, {self.rows:,} × {self.items}"

    @property
    def folder(self) -> str:
        return f"{self.rows}_{self.items}"

    @property
    def out(self) -> str:
        return f"{self.folder}/out_{self.program}"

    def by(self, program: str) -> "Work":
        return Work(program, self.rows, self.items)


@dataclass(frozen=True)
class Row:
    name: str  # by which it is chosen
    work: Work
    against: Work
    most: float | None = None  # the target for the ratio of the times
    most_gigabytes: float | None = None
    bounds_memory: bool = False  # whether `most` is for the ratio of the memory too


def table(shrink: int, r_items: int) -> list[Row]:
    def work(program: str, rows: int, items: int) -> Work:
        return Work(program, max(rows // shrink, 2_000), max(items // shrink, 5))

    floor, hot_deck = work("floor", 50_000, 300), work("hot_deck", 50_000, 300)
    few, small = Work("R", floor.rows, min(r_items, floor.items)), work("hot_deck", 50_000, 30)
    return [
        Row("plain", floor.by("plain"), floor.by("svy"), 1 / 10),
        Row("plain", few.by("plain"), few),
        Row("plain", floor.by("plain"), floor),
        Row("hot_deck", hot_deck, floor, 4, 1.5),
        Row("bias", hot_deck, floor.by("unchecked"), 1.5),
        Row("auto", floor.by("auto"), hot_deck, 3),
        Row("supplied", floor.by("supplied"), floor, 6),
        Row("outputs", floor.by("outputs"), hot_deck, 2),
        Row("banner", floor.by("banner"), hot_deck, 2),
        Row("poll", work("poll", 2_000, 300), floor, 4),
        *(Row(name, work(name, 50_000, 100), floor, 6) for name in ("linked", "abb", "fractional")),
        *(Row(name, work(name, 20_000, 15), floor, 12) for name in ("chained", "joint")),
        Row("taylor", small.by("taylor"), small.by("plain")),
        Row("fpc", small.by("fpc"), small),
        Row("rows", Work("hot_deck", 10 * small.rows, small.items), small, 11, bounds_memory=True),
        Row("items", Work("hot_deck", small.rows, 10 * small.items), small, 11, bounds_memory=True),
        Row("classes", work("classes_10000", 500_000, 5), work("classes_100", 500_000, 5), 2),
    ]


@dataclass(frozen=True)
class Bench:
    folder: Path
    svy: str | None
    rscript: str

    def make(self, works: Sequence[Work]) -> None:
        """In processes of their own, since a child's peak memory starts from its parent's."""
        for name, work in {work.folder: work for work in works}.items():
            extras = {EXTRAS[w.program] for w in works if w.folder == name and w.program in EXTRAS}
            sizes = [str(work.rows), str(work.items), self.folder / name, *extras]
            subprocess.run([sys.executable, HERE / "make_questionnaire.py", *sizes], check=True)

    def command(self, work: Work) -> list[str]:
        peers = {
            "floor": (sys.executable, "questionnaire_numpy.py"),
            "svy": (self.svy, "questionnaire_svy.py"),
            "R": (self.rscript, "questionnaire.R"),
        }
        if work.program in peers:
            program, script = peers[work.program]
            return [str(program), str(HERE / script), work.folder]
        spec, flags = work.program, []
        if work.program == "outputs":
            spec, flags = "hot_deck", ["--set", "outputs.report=true", "--set", "outputs.microdata=true"]
        return surveyfill(f"{work.folder}/{spec}.yaml", *flags, "--out", work.out)

    def estimates(self, work: Work) -> pl.DataFrame:
        """By name, domain and level. A run that the table did not need is made now."""
        path = self.folder / work.out / ("tables.csv" if work.program == "banner" else "estimates.csv")
        if work.program in PEERS:
            path = self.folder / work.folder / PEERS[work.program][0]
        elif not path.exists():
            measure(self.command(work), self.folder)
        found = pl.read_csv(path, infer_schema=False)
        if work.program == "banner":
            found = found.with_columns(
                name=pl.col("variable") + "_" + pl.col("banner").fill_null("all"), by="column"
            )
        by = pl.coalesce(pl.col("^by(_.*)?$"), pl.lit(""))
        return found.select(
            "name", pl.col("level").fill_null(""), pl.col("estimate", "se").cast(pl.Float64), by=by
        )

    def paired(self, ours: Work, other: Work) -> pl.DataFrame:
        mine, theirs = self.estimates(ours), self.estimates(other)
        both = mine.join(theirs, on=["name", "by", "level"], suffix="_other")
        if not both.height == mine.height == theirs.height:
            sys.exit(f"{ours} has {mine.height} rows, {other} has {theirs.height}, and {both.height} match.")
        return both

    def require_same(self, ours: Work, other: Work, limit: float) -> None:
        both = self.paired(ours, other)
        gaps = [(both[f"{name}_other"] - both[name]) / both[name].clip(1e-6) for name in ("estimate", "se")]
        gap = pl.concat(gaps).abs().fill_null(float("inf")).nan_max()
        require_agreement(f"estimates and standard errors, {ours} against {other.program}", gap, limit)

    def require_near(self, ours: Work, other: Work) -> None:
        """Values are missing completely at random, so no method should move an overall estimate far."""
        both = self.paired(ours, other).filter(by="")
        gaps = (both["estimate"] - both["estimate_other"]) / both["se"]
        gap = gaps.abs().fill_null(float("inf")).nan_max()
        require_agreement(f"overall estimates, in standard errors, {ours} against {other.program}", gap, 4)

    def check(self, row: Row) -> None:
        work = row.work
        if row.against.program in SLOW:
            self.require_same(work, row.against, PEERS[row.against.program][1])
        elif row.name == "outputs":
            self.require_same(work, row.against, 0)
        elif row.name == "banner":
            self.require_same(work, row.against, 1e-9)
        elif row.name == "hot_deck":
            # The floor draws other donors, so it is run again on our imputed values.
            floor, outputs = row.against, work.by("outputs")
            self.estimates(outputs)
            measure([*self.command(floor), f"{outputs.out}/microdata.parquet"], self.folder)
            self.require_same(work, floor, PEERS["floor"][1])
        elif row.name != "plain":
            self.require_near(work, row.against if row.name == "classes" else work.by("plain"))


def print_table(rows: Sequence[Row], costs: Mapping[Work, Cost]) -> None:
    print("\n| Work | Its time and memory | Against | Its time and memory | Time | Memory | Target |")
    print("|---" * 7 + "|")
    for row in rows:
        own, other = costs[row.work], costs[row.against]
        time, memory = own.seconds / other.seconds, own.gigabytes / other.gigabytes
        ratio = f"{1 / time:.1f} times as fast" if row.against.program in SLOW else f"{time:.1f} times"
        target = ""
        if row.most:
            target = f"at most {row.most:g} times" if row.most > 1 else f"{1 / row.most:g} times as fast"
            target += f", in {row.most_gigabytes} GB" if row.most_gigabytes else ""
            is_met = max(time, memory * row.bounds_memory) <= row.most
            is_met &= own.gigabytes <= (row.most_gigabytes or own.gigabytes)
            target += ": met" if is_met else ": MISSED"
        cells = [row.work, own, row.against, other, ratio, f"{memory:.2f} times", target]
        print(f"| {' | '.join(map(str, cells))} |")
    for row in rows:
        if row.against.program == "R":
            print(f"\nR is timed on {row.against.items} items, and so is the run that it is set against.")


def arguments() -> argparse.Namespace:
    names = list(dict.fromkeys(row.name for row in table(1, 1)))
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="ROW", help=f"of {', '.join(names)}; by default all")
    parser.add_argument("--svy", metavar="PYTHON", help="a Python that has svy")
    parser.add_argument("--rscript", default="Rscript", metavar="PATH", help="an Rscript that has survey")
    parser.add_argument("--skip", nargs="+", default=[], choices=SLOW, help="peers to leave out")
    parser.add_argument("--r-items", type=int, default=30, metavar="N", help="R is slow, so it gets 30 items")
    parser.add_argument("--rounds", type=int, default=ROUNDS, metavar="N", help="the median is of so many")
    parser.add_argument("--shrink", type=int, default=1, metavar="N", help="divide the sizes, for a trial")
    options = parser.parse_args()
    if unknown := set(options.names) - set(names):
        parser.error(f"there is no row {min(unknown)}: choose from {', '.join(names)}")
    options.names = options.names or names
    for peer, flag, path in (("svy", "--svy", options.svy), ("R", "--rscript", options.rscript)):
        if "plain" in options.names and peer not in options.skip and not (path and shutil.which(path)):
            parser.error(f"{peer} was not found: name it with {flag}, or add --skip {peer}")
    return options


def main() -> None:
    options = arguments()
    rows = table(options.shrink, options.r_items)
    rows = [row for row in rows if row.name in options.names and row.against.program not in options.skip]
    works = list(dict.fromkeys(work for row in rows for work in (row.against, row.work)))
    # The programs run in another folder. A link is kept, since it is what selects a virtual environment.
    svy, rscript = (str(Path(shutil.which(p or "") or "").absolute()) for p in (options.svy, options.rscript))
    sys.stdout.reconfigure(line_buffering=True)
    with tempfile.TemporaryDirectory() as folder:
        bench, costs = Bench(Path(folder), svy, rscript), {}
        bench.make(works)
        print("The questionnaire, as rows × items")
        for is_slow, rounds in ((False, options.rounds), (True, 1)):
            own = [work for work in works if (work.program in SLOW) == is_slow]
            measured = in_turn({str(work): bench.command(work) for work in own}, bench.folder, rounds)
            costs |= {work: measured[str(work)] for work in own}
        print_table(rows, costs)
        print()
        for row in rows:
            bench.check(row)


if __name__ == "__main__":
    main()

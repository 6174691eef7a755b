"""What Prefect adds to a run: against a server that is standing, and with the embedded one."""

import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from measuring import in_turn, measure, surveyfill, workload


@contextmanager
def standing_server(folder: Path) -> Iterator[None]:
    """Runs with the same Prefect home find it."""
    command = [sys.executable, "-m", "surveyfill", "serve", "chain.yaml", "--port", "0"]
    with subprocess.Popen(
        command, cwd=folder, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
    ) as server:
        try:
            if not any("UI is at" in line for line in server.stdout or ()):
                sys.exit("The server did not start.")
            yield
        finally:
            server.terminate()
            server.communicate()


def compare(folder: Path) -> None:
    commands = {"--direct": surveyfill("chain.yaml"), "Prefect": surveyfill("chain.yaml", direct=False)}
    print(f"  the first run: {measure(commands['Prefect'], folder).seconds:.1f} s")
    costs = in_turn(commands, folder)
    print(f"  Prefect adds {costs['Prefect'].seconds - costs['--direct'].seconds:.1f} s")


def main() -> None:
    for name in [name for name in os.environ if name.startswith("PREFECT_")]:
        del os.environ[name]
    with workload(200_000) as folder:
        os.environ["PREFECT_HOME"] = str(folder / "prefect")
        print("chain.yaml, 200,000 rows, with the embedded server")
        compare(folder)
        print("The same, against a standing server")
        with standing_server(folder):
            compare(folder)


if __name__ == "__main__":
    main()

"""Draw scaling.svg from the table in README.md that begins with `| copies |`. Needs matplotlib."""

from itertools import dropwhile, takewhile
from pathlib import Path

from matplotlib.figure import Figure

HERE = Path(__file__).parent
CURVES = {
    "local engine, 2 cores": "o-",
    "Spark, 2 cores": "s-",
    "Spark, projected to 32 slots": "s--",
}


def _rows() -> dict[str, list[float | None]]:
    lines = (HERE / "README.md").read_text().splitlines()
    table = takewhile(bool, dropwhile(lambda line: not line.startswith("| copies |"), lines))
    cells = ([cell.strip() for cell in line.split("|")[1:-1]] for line in [*table][2:])
    return {
        name.removesuffix(", seconds"): [float(n.replace(",", "")) if n else None for n in figures]
        for name, *figures in cells
    }


def main() -> None:
    rows, figure = _rows(), Figure(figsize=(6.4, 4), layout="constrained")
    axes, edges = figure.subplots(), rows["million edges"]
    for name, style in CURVES.items():
        axes.loglog(edges, rows[name], style, label=name)
    axes.set_xticks(edges, [f"{n:,.0f}" for n in edges])
    axes.set_yticks([30, 60, 180, 600, 3600], ["30 s", "1 min", "3 min", "10 min", "1 h"])
    axes.minorticks_off()
    axes.set(xlabel="million edges", ylabel="time of the full job")
    axes.grid(alpha=0.3)
    axes.legend(frameon=False)
    figure.savefig(HERE / "scaling.svg", metadata={"Date": None, "Creator": None})


if __name__ == "__main__":
    main()

"""`make demo`: BART and a treatment effect on the NHEFS table, with diagnostics and plots."""

import sys
from pathlib import Path
from typing import Any

import bayesnp as bnp


def main(folder: Path, **run: Any) -> None:
    table = bnp.datasets.nhefs()
    X, y = table.drop(columns="wt82_71"), table["wt82_71"]
    print("Weight change in kg over eleven years, for 1,566 smokers in the NHEFS study.\n")
    fit = bnp.BART(noise="student").fit(X, y, seed=0, **run)
    print(f"\n{fit}\n\n{fit.summary().round(2).to_string()}\n")

    study = bnp.CausalBART().fit(X.drop(columns="qsmk"), y, treatment=X["qsmk"], seed=0, **run)
    effect = study.average_effect()
    print(
        f"\n{study}\n\nIf the table holds every confounder, quitting adds {effect['mean']:.1f} kg "
        f"on average (95% interval {effect['lower']:.1f} to {effect['upper']:.1f}).\n"
    )

    folder.mkdir(parents=True, exist_ok=True)
    fit.plot().savefig(folder / "nhefs.png", dpi=110)
    study.plot().savefig(folder / "effects.png", dpi=110)
    fit.save(folder / "nhefs.nc")
    print(f"The plots are nhefs.png and effects.png, and the BART fit nhefs.nc, in {folder}.")


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "output"))

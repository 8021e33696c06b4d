"""`make demo`: BART and quantile effects on the NHEFS table, with diagnostics and plots."""

import sys
from pathlib import Path
from typing import Any

import numpy as np

import bayesnp as bnp


def main(folder: Path, length: int | None = None) -> None:
    run: Any = {"seed": 0} | ({"num_warmup": length, "num_samples": length} if length else {})
    table = bnp.datasets.nhefs()
    X, y = table.drop(columns="wt82_71"), table["wt82_71"]
    print("Weight change in kg over eleven years, for 1,566 smokers in the NHEFS study.\n")
    fit = bnp.BART().fit(X, y, **run)
    print(f"\n{fit}\n\n{fit.summary().round(2).to_string()}\n")

    gain = (fit.predict_draws(X.assign(qsmk=1)) - fit.predict_draws(X.assign(qsmk=0))).mean("row")
    lower, upper = np.quantile(gain, [0.05, 0.95])
    print(
        f"With the other columns held fixed, quitting goes with {float(gain.mean()):.1f} kg "
        f"more (90% interval {lower:.1f} to {upper:.1f})."
    )
    effects = bnp.QuantileEffects(num_propensity_draws=2)  # for a shorter wait
    study = effects.fit(X.drop(columns="qsmk"), y, treatment=X["qsmk"], **run)
    print("\nThe effect of quitting on each quantile of weight change, with 95% intervals:\n")
    print(f"{study.effects().round(1).to_string()}\n")

    folder.mkdir(parents=True, exist_ok=True)
    fit.plot().savefig(folder / "nhefs.png", dpi=110)
    study.plot().savefig(folder / "effects.png", dpi=110)
    fit.save(folder / "nhefs.nc")
    print(f"The plots are nhefs.png and effects.png, and the BART fit nhefs.nc, in {folder}.")


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "output"), *map(int, sys.argv[2:]))

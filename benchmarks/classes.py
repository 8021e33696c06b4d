"""Probit BART against bartz, and the speed and memory of multinomial BART."""

from bayesnp import datasets
from benchmarks import libraries, regression
from benchmarks.harness import isolated, show


def multinomial_sweep(algorithm: str, forests: str) -> dict[str, float]:
    import bayesnp as bnp

    table = datasets.three_choices(5000)
    estimator = bnp.MultinomialBART(algorithm=algorithm, forests=forests, prior="paper")
    return {
        "ms": 1e3 * libraries.bayesnp_sweep(table.drop(columns="y"), table["y"], 300, estimator)
    }


def large_fit(num_rows: int) -> dict[str, float]:
    import bayesnp as bnp

    train, test = datasets.three_choices(num_rows, 2), datasets.three_choices(5000, 2, seed=1)
    fit = bnp.MultinomialBART().fit(
        train.drop(columns="y"), train["y"], num_warmup=100, seed=0, progress_bar=False
    )
    return fit.accuracy(test, test["y"]).to_dict()


def probit() -> None:
    rows = regression.compare_jobs(["bartz", "bayesnp"], 1000, probit=True)
    show("Probit: 4 chains of 1,000 + 1,000 sweeps, two cores", rows)


def multinomial() -> None:
    kinds = ("exact", "class"), ("exact", "utility"), ("p2", "utility")
    rows = [
        {"algorithm": ", ".join(kind), **isolated(multinomial_sweep, 1, *kind)} for kind in kinds
    ]
    show("A multinomial sweep: 5,000 rows, 3 classes, 100 trees a utility, one core", rows)


def memory() -> None:
    row = {"rows": 50_000, **isolated(large_fit, 2, 50_000)}
    show("4,000 multinomial draws after a short warm-up, and their accuracy at new rows", [row])

"""A real table to try the models on, and simulators from the papers."""

from importlib.resources import files

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr

from bayesnp.inputs.settings import whole

__all__ = [
    "dunson",
    "friedman",
    "grouped_predictors",
    "hospitals",
    "mixed_types",
    "nhefs",
    "procedures",
    "ratings",
    "three_choices",
    "three_normals",
    "treatment_study",
]


def nhefs() -> pd.DataFrame:
    """Load a real table of weight change and quitting smoking.

    It has 1,566 smokers of the US NHANES I follow-up study, as prepared by Hernán and Robins.

    Returns
    -------
    pandas.DataFrame
        `wt82_71` is the change in weight from 1971 to 1982, in kg, and `qsmk` is 1 for those who
        quit. The other columns are confounders.
    """
    with (files("bayesnp") / "data" / "nhefs.csv").open() as file:
        return pd.read_csv(file)


def friedman(num_rows: int, num_columns: int = 10, *, seed: int = 0) -> pd.DataFrame:
    """Simulate Friedman's regression function, which depends on five uniform predictors.

    Parameters
    ----------
    num_rows : int
        The number of rows.
    num_columns : int, default 10
        The number of predictors, which is at least 5.
    seed : int, default 0
        The seed of the simulation.

    Returns
    -------
    pandas.DataFrame
        The predictors `x1`, `x2`, …, the true function `f`, and `y`, which is `f` plus standard
        normal noise.
    """
    rng = np.random.default_rng(seed)
    x = rng.random((num_rows, num_columns)).T
    f = 10 * np.sin(np.pi * x[0] * x[1]) + 20 * (x[2] - 0.5) ** 2 + 10 * x[3] + 5 * x[4]
    return _table(x).assign(y=f + rng.normal(size=num_rows), f=f)


def mixed_types(num_rows: int, *, seed: int = 0) -> pd.DataFrame:
    """Simulate a regression on five binary and five uniform predictors.

    This is equation 7 of Luo and Daniels, *BNPqte*. Only `x1`, `x2`, `x6`, `x7` and `x8` matter.

    Parameters
    ----------
    num_rows : int
        The number of rows.
    seed : int, default 0
        The seed of the simulation.

    Returns
    -------
    pandas.DataFrame
        The predictors `x1` to `x10`, the true function `f`, and `y`, which is `f` plus standard
        normal noise.
    """
    rng = np.random.default_rng(seed)
    x = np.vstack([rng.integers(0, 2, (5, num_rows)), rng.random((5, num_rows))])
    f = 10 * np.sin(np.pi * x[0] * x[5]) + 20 * (x[7] - 0.5) ** 2 + 10 * x[1] + 5 * x[6]
    return _table(x).assign(y=f + rng.normal(size=num_rows), f=f)


def three_choices(num_rows: int, setting: int = 1, *, seed: int = 0) -> pd.DataFrame:
    """Simulate a choice among three classes.

    This is section 3 of Xu and others, *Inference for BART with Multinomial Outcomes*.

    Parameters
    ----------
    num_rows : int
        The number of rows.
    setting : {1, 2}, default 1
        The paper's setting. In setting 2 the reference class is rare.
    seed : int, default 0
        The seed of the simulation.

    Returns
    -------
    pandas.DataFrame
        The predictors `x1` to `x6`, of which the last is the paper's V, and the class `y`: 1, 2, or
        the reference 3.
    """
    setting = whole(1, 2).check("setting", setting)
    rng = np.random.default_rng(seed)
    x = rng.random((6, num_rows)) * np.array([1, 1, 1, 1, 1, 2])[:, None]
    first = 15 * np.sin(np.pi * x[0] * x[1]) + (x[2] - 0.5) ** 2 - 10 * x[3] - 5 * x[4]
    power, interaction = (3, 20) if setting == 1 else (2, 1)
    second = (x[2] - 0.5) ** power - interaction * x[3] * x[4] + 4 * x[5]
    noise = rng.multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]], num_rows, method="cholesky").T
    utilities = [first + noise[0], second + noise[1], np.zeros(num_rows)]
    return _table(x).assign(y=1 + np.argmax(utilities, axis=0))


def three_normals(num_rows: int, *, seed: int = 0) -> pd.DataFrame:
    """Simulate a mixture of three bivariate normals.

    This is equation 23 of Luo and Daniels, *BNPqte*.

    Parameters
    ----------
    num_rows : int
        The number of rows.
    seed : int, default 0
        The seed of the simulation.

    Returns
    -------
    pandas.DataFrame
        The coordinates `y1` and `y2`, and the true `cluster`.
    """
    rng = np.random.default_rng(seed)
    cluster = rng.integers(0, 3, num_rows)
    y = np.array([[2, -1], [1, 0], [-1, -1]])[cluster] + rng.normal(0, 0.5**0.5, (num_rows, 2))
    return pd.DataFrame(y, columns=["y1", "y2"]).assign(cluster=cluster)


def dunson(num_rows: int, *, seed: int = 0) -> pd.DataFrame:
    """Simulate an outcome whose two modes move with one predictor.

    This is equation 24 of Luo and Daniels, *BNPqte*, after Dunson, Pillai and Park.

    Parameters
    ----------
    num_rows : int
        The number of rows.
    seed : int, default 0
        The seed of the simulation.

    Returns
    -------
    pandas.DataFrame
        The predictor `x`, the outcome `y`, and its true conditional mean `f`.
    """
    rng = np.random.default_rng(seed)
    x, side = rng.random((2, num_rows))
    share = np.exp(-2 * x)
    y = np.where(side < share, rng.normal(x, 0.1), rng.normal(x**4, 0.2))
    return pd.DataFrame({"x": x, "y": y, "f": share * x + (1 - share) * x**4})


def treatment_study(num_rows: int, confounded: bool = False, *, seed: int = 0) -> pd.DataFrame:
    """Simulate a study of a treatment, with both potential outcomes.

    Parameters
    ----------
    num_rows : int
        The number of rows.
    confounded : bool, default False
        If False, the design is equation 28 of Luo and Daniels, *BNPqte*, which has next to no
        confounding. If True, `x1` and `x2` drive both the treatment and the outcomes, and the
        treatment makes the noise wider and skewed.
    seed : int, default 0
        The seed of the simulation.

    Returns
    -------
    pandas.DataFrame
        The confounders `x1` to `x10`, `treated`, the outcome `y`, and the potential outcomes `y0`
        and `y1`.
    """
    rng = np.random.default_rng(seed)
    x = rng.uniform(-2, 2, (10, num_rows))
    chance, side = rng.random((2, num_rows))
    if confounded:
        score, base = 0.6 * x[0] + 0.5 * x[1], 0.8 * x[0] + 0.6 * x[1] + 0.3 * x[2] ** 2
        y0 = base + rng.normal(size=num_rows)
        y1 = base + rng.gamma(4, 0.6, num_rows) - 1.5
    else:
        score = 0.3 * x.sum(0)
        peaks = rng.normal([(0.2 * x[:5].sum(0)) ** 4, 2 + 0.2 * (x[:5] ** 2).sum(0)])
        y0 = np.where(side < np.exp(-abs(x[4])), *peaks)
        high = rng.normal(3 + (x[1] * x[4] + x[0] ** 2) / 2, 0.5)
        low = rng.normal((x[1] ** 2 - x[0] * x[2] - 1) / 2, 0.8)
        y1 = np.where(side < expit(x[2] * x[3] / 2), high, low)
    treated = chance < expit(score)
    return _table(x).assign(treated=treated.astype(int), y=np.where(treated, y1, y0), y0=y0, y1=y1)


def ratings(
    num_rows: int, num_questions: int = 10, num_levels: int = 10, *, seed: int = 0
) -> pd.DataFrame:
    """Simulate survey ratings under the scale-usage model.

    The latent means rise from −2 to 4. The latent answers have variance 36, and those of questions
    k places apart have correlation 0.6ᵏ. The cutpoints are evenly spaced, and respondents vary as
    under the paper's prior of `ScaleUsage`.

    Parameters
    ----------
    num_rows : int
        The number of respondents.
    num_questions : int, default 10
        The number of questions.
    num_levels : int, default 10
        The highest answer. The lowest is 1.
    seed : int, default 0
        The seed of the simulation.

    Returns
    -------
    pandas.DataFrame
        The answers to the questions `q1`, `q2`, and so on.
    """
    rng, places = np.random.default_rng(seed), np.arange(num_questions)
    factor = 6 * np.linalg.cholesky(0.6 ** abs(places - places[:, None]))
    errors = rng.normal(size=(num_rows, num_questions)) @ factor.T
    location = rng.normal(0, 4, (num_rows, 1))
    precision = rng.gamma(2.5, 1 / 1.5, (num_rows, 1))
    latent = np.linspace(-2, 4, num_questions) + location + errors / np.sqrt(precision)
    answers = 1 + np.searchsorted(np.linspace(-10, 10, num_levels - 1), latent)
    return pd.DataFrame(answers, columns=[f"q{j + 1}" for j in places])


def grouped_predictors(
    num_rows: int, num_columns: int = 40, num_nonzero: int = 15, *, seed: int = 0
) -> pd.DataFrame:
    """Simulate a regression whose first 15 predictors are three groups of five near copies.

    This is section 2.5 of Yang's thesis.

    Parameters
    ----------
    num_rows : int
        The number of rows.
    num_columns : int, default 40
        The number of predictors, which is at least 15.
    num_nonzero : int, default 15
        The number of leading predictors whose coefficient is 3. The others have 0.
    seed : int, default 0
        The seed of the simulation.

    Returns
    -------
    pandas.DataFrame
        The predictors `x1`, `x2`, …, the true function `f`, and `y`, which is `f` plus standard
        normal noise.
    """
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(whole(15).check("num_columns", num_columns), num_rows))
    x[:15] = 0.1 * x[:15] + rng.normal(size=(3, num_rows)).repeat(5, axis=0)
    f = 3 * x[:num_nonzero].sum(0)
    return _table(x).assign(y=f + rng.normal(size=num_rows), f=f)


def procedures(num_groups: int = 60, group_size: int = 100, *, seed: int = 0) -> pd.DataFrame:
    """Simulate the outcomes of procedures that fall into four ordered classes.

    This is section 3.4 of Yang's thesis.

    Parameters
    ----------
    num_groups : int, default 60
        The number of procedures.
    group_size : int, default 100
        The number of subjects who have each procedure.
    seed : int, default 0
        The seed of the simulation.

    Returns
    -------
    pandas.DataFrame
        A continuous outcome `y1`, binary ones `y2` to `y7`, and the `procedure`. Its true `level`
        is from 1 to 4, for the distributions T₁ to T₄ of table 3.1. Its `rating` is the predictor
        of section 3.4.2.
    """
    rng = np.random.default_rng(seed)
    level = 4 * np.arange(num_groups) // num_groups
    weights = np.array(
        [[0.75, 0.25, 0, 0], [0.75, 0.25, 0, 0], [0.2, 0.5, 0.3, 0], [0.2, 0.3, 0.4, 0.1]]
    )
    means = np.array([[-3, 0, 0, 0], [-2.5, 0, 0, 0], [1, 1.5, 2, 0], [2, 2.5, 3, 3.5]])
    variances = np.array([[0.5, 1, 1, 1], [0.5, 1, 1, 1], [0.5, 1, 1, 1], [1, 0.5, 1, 0.5]])
    rating = rng.uniform(*np.array([[-1.5, -0.6, 0.4, 1], [-1, -0.4, 0.6, 1.5]])[:, level])
    group = np.arange(num_groups).repeat(group_size)
    component = level[group], rng.multinomial(1, weights[level[group]]).argmax(1)
    score = rng.normal(means[component], variances[component] ** 0.5)
    latent = rng.normal(np.linspace(0.1, 0.4, 7) + score[:, None], np.sqrt([0.5, *[1] * 6]))
    outcomes = {
        f"y{t + 1}": (column > 0).astype(int) if t else column for t, column in enumerate(latent.T)
    }
    return pd.DataFrame(outcomes).assign(
        procedure=group + 1, rating=rating[group], level=level[group] + 1
    )


def hospitals(
    simulation: int = 1, shape: tuple[int, int] = (4, 4), cell_size: int = 20, *, seed: int = 0
) -> pd.DataFrame:
    """Simulate regressions that vary by hospital and by procedure.

    This is section 4.4 of Yang's thesis.

    Parameters
    ----------
    simulation : {1, 2, 3}, default 1
        Simulation 1 has both main effects and an interaction. Simulation 2 has no interaction, and
        3 has no effect of the procedure either.
    shape : tuple of int, default (4, 4)
        The numbers of hospitals and of procedures.
    cell_size : int, default 20
        The number of rows of each hospital and procedure.
    seed : int, default 0
        The seed of the simulation.

    Returns
    -------
    pandas.DataFrame
        The predictors `x1` and `x2`, the `hospital` and the `procedure`, a binary outcome `y`, and
        a continuous outcome `z` of variance 0.5. `b0` to `b2` are the true coefficients, on the
        logit scale. A larger `hospital_feature` or `procedure_feature` makes the first mixture
        component of that level's effect likelier.
    """
    simulation = whole(1, 3).check("simulation", simulation)
    rng = np.random.default_rng(seed)

    def effects(share: np.ndarray, means: list, variances: list) -> np.ndarray:
        second = (rng.random(share.shape) > share).astype(int)
        return rng.normal(np.array(means)[second], np.sqrt(variances)[second])

    u, v = (
        np.resize(pattern, n)
        for pattern, n in zip(([-2, -1, 1, 2], [-4, -3, 3, 4]), shape, strict=True)
    )
    first = effects(ndtr(u), [[0, 1, 1], [0, -2, -3]], [[0.5, 1, 2], [0.5, 1, 1]])
    second = effects(ndtr(v), [[0, 0, 0.4], [0, 1.5, 2]], [[0.5, 0.1, 0.2], [0.5, 0.5, 1]])
    both = effects(np.full(shape, 0.3), [[0, 1, 1], [0, -1, -1]], [[0.5, 1, 1], [0.5, 0.5, 1]])
    mean = rng.normal([0, 0.1, 0.15], np.sqrt([0.5, 0.1, 0.1]))
    h, p = np.indices(shape).reshape(2, -1).repeat(cell_size, axis=1)
    b = mean + first[h] + (simulation < 3) * second[p] + (simulation < 2) * both[h, p]
    x = rng.normal(size=(2, len(h)))
    score = b[:, 0] + np.sum(b[:, 1:].T * x, axis=0)
    y, z = rng.binomial(1, expit(score)), rng.normal(score, 0.5**0.5)
    cells = {
        "hospital": h + 1,
        "procedure": p + 1,
        "hospital_feature": u[h],
        "procedure_feature": v[p],
    }
    truth = dict(zip(["b0", "b1", "b2"], b.T, strict=True))
    return _table(x).assign(y=y, z=z, **cells, **truth)


def _table(x: np.ndarray) -> pd.DataFrame:
    return pd.DataFrame(x.T, columns=[f"x{j + 1}" for j in range(len(x))])

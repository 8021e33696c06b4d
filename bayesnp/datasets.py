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
    """Weight change in kg from 1971 to 1982 (`wt82_71`) and quitting smoking (`qsmk`).

    1,566 people of the US NHANES I follow-up study, as prepared by Hernán and Robins.
    """
    with (files("bayesnp") / "data" / "nhefs.csv").open() as file:
        return pd.read_csv(file)


def friedman(num_rows: int, num_columns: int = 10, *, seed: int = 0) -> pd.DataFrame:
    """Uniform `x1`, `x2`, …, Friedman's function `f` of the first five, and `y` = f + N(0, 1)."""
    rng = np.random.default_rng(seed)
    x = rng.random((num_rows, num_columns)).T
    f = 10 * np.sin(np.pi * x[0] * x[1]) + 20 * (x[2] - 0.5) ** 2 + 10 * x[3] + 5 * x[4]
    return _table(x).assign(y=f + rng.normal(size=num_rows), f=f)


def mixed_types(num_rows: int, *, seed: int = 0) -> pd.DataFrame:
    """Equation 7 of Luo and Daniels, BNPqte: `y` depends on `x1`, `x2`, `x6`, `x7` and `x8`.

    The first five columns are binary, and the next five uniform.
    """
    rng = np.random.default_rng(seed)
    x = np.vstack([rng.integers(0, 2, (5, num_rows)), rng.random((5, num_rows))])
    f = 10 * np.sin(np.pi * x[0] * x[5]) + 20 * (x[7] - 0.5) ** 2 + 10 * x[1] + 5 * x[6]
    return _table(x).assign(y=f + rng.normal(size=num_rows), f=f)


def three_choices(num_rows: int, setting: int = 1, *, seed: int = 0) -> pd.DataFrame:
    """Section 3 of Xu and others, Inference for BART with Multinomial Outcomes.

    `y` is 1, 2 or the reference 3, which is rare in setting 2. `x6` is the paper's V.
    """
    setting = whole(1, 2).check("setting", setting)
    rng = np.random.default_rng(seed)
    x = rng.random((6, num_rows)) * np.array([1, 1, 1, 1, 1, 2])[:, None]
    first = 15 * np.sin(np.pi * x[0] * x[1]) + (x[2] - 0.5) ** 2 - 10 * x[3] - 5 * x[4]
    power, pull = (3, 20) if setting == 1 else (2, 1)
    second = (x[2] - 0.5) ** power - pull * x[3] * x[4] + 4 * x[5]
    noise = rng.multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]], num_rows, method="cholesky").T
    utilities = [first + noise[0], second + noise[1], np.zeros(num_rows)]
    return _table(x).assign(y=1 + np.argmax(utilities, axis=0))


def three_normals(num_rows: int, *, seed: int = 0) -> pd.DataFrame:
    """Equation 23 of Luo and Daniels: `y1` and `y2` from three normals, and the true `cluster`."""
    rng = np.random.default_rng(seed)
    cluster = rng.integers(0, 3, num_rows)
    y = np.array([[2, -1], [1, 0], [-1, -1]])[cluster] + rng.normal(0, 0.5**0.5, (num_rows, 2))
    return pd.DataFrame(y, columns=["y1", "y2"]).assign(cluster=cluster)


def dunson(num_rows: int, *, seed: int = 0) -> pd.DataFrame:
    """Their equation 24, after Dunson, Pillai and Park: `x`, a bimodal `y`, and its mean `f`."""
    rng = np.random.default_rng(seed)
    x, side = rng.random((2, num_rows))
    share = np.exp(-2 * x)
    y = np.where(side < share, rng.normal(x, 0.1), rng.normal(x**4, 0.2))
    return pd.DataFrame({"x": x, "y": y, "f": share * x + (1 - share) * x**4})


def treatment_study(num_rows: int, confounded: bool = False, *, seed: int = 0) -> pd.DataFrame:
    """Their equation 28: `x1` to `x10`, `treated`, `y`, and the potential outcomes `y0` and `y1`.

    That design has next to no confounding. With `confounded`, `x1` and `x2` drive both the
    treatment and the outcomes, and the treatment widens a skewed noise.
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
    """Answers `q1`, `q2`, … from 1 to `num_levels`, under the scale-usage model.

    The latent means rise from −2 to 4, and the latents have variance 36 and correlation
    0.6^|i − j|. The cutpoints are evenly spaced, and respondents vary as under the default prior.
    """
    rng, places = np.random.default_rng(seed), np.arange(num_questions)
    factor = 6 * np.linalg.cholesky(0.6 ** abs(places - places[:, None]))
    errors = rng.normal(size=(num_rows, num_questions)) @ factor.T
    location = rng.normal(0, 4, (num_rows, 1))
    sharpness = rng.gamma(2.5, 1 / 1.5, (num_rows, 1))
    latent = np.linspace(-2, 4, num_questions) + location + errors / np.sqrt(sharpness)
    answers = 1 + np.searchsorted(np.linspace(-10, 10, num_levels - 1), latent)
    return pd.DataFrame(answers, columns=[f"q{j + 1}" for j in places])


def grouped_predictors(
    num_rows: int, num_columns: int = 40, num_nonzero: int = 15, *, seed: int = 0
) -> pd.DataFrame:
    """Section 2.5 of Yang's thesis: `f` is 3 times the sum of the first `num_nonzero` columns.

    The first 15 columns are three groups of five near copies, and `y` = f + N(0, 1).
    """
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(whole(15).check("num_columns", num_columns), num_rows))
    x[:15] = 0.1 * x[:15] + rng.normal(size=(3, num_rows)).repeat(5, axis=0)
    f = 3 * x[:num_nonzero].sum(0)
    return _table(x).assign(y=f + rng.normal(size=num_rows), f=f)


def procedures(num_groups: int = 60, group_size: int = 100, *, seed: int = 0) -> pd.DataFrame:
    """Section 3.4 of Yang's thesis: a continuous `y1` and binary `y2` to `y7` by `procedure`.

    A procedure's true `level` is from 1 to 4, for table 3.1's distributions T₁ to T₄, and its
    `rating` is the predictor of section 3.4.2.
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
    own = level[group], rng.multinomial(1, weights[level[group]]).argmax(1)
    score = rng.normal(means[own], variances[own] ** 0.5)
    latent = rng.normal(np.linspace(0.1, 0.4, 7) + score[:, None], np.sqrt([0.5, *[1] * 6]))
    outcomes = {f"y{t + 1}": (own > 0).astype(int) if t else own for t, own in enumerate(latent.T)}
    return pd.DataFrame(outcomes).assign(
        procedure=group + 1, rating=rating[group], level=level[group] + 1
    )


def hospitals(
    simulation: int = 1, shape: tuple[int, int] = (4, 4), cell_size: int = 20, *, seed: int = 0
) -> pd.DataFrame:
    """Section 4.4 of Yang's thesis: a binary `y` on `x1` and `x2`, by `hospital` and `procedure`.

    Simulation 2 has no interaction, and 3 no effect of the procedure either. `b0` to `b2` are the
    true coefficients, on the logit scale, and `z` is a continuous outcome of variance 0.5. Each
    factor has a feature, such as `hospital_feature`, that makes its first component likelier.
    """
    simulation = whole(1, 3).check("simulation", simulation)
    rng = np.random.default_rng(seed)

    def effects(share: np.ndarray, means: list, variances: list) -> np.ndarray:
        second = (rng.random(share.shape) > share).astype(int)
        return rng.normal(np.array(means)[second], np.sqrt(variances)[second])

    u, v = (
        np.resize(own, n) for own, n in zip(([-2, -1, 1, 2], [-4, -3, 3, 4]), shape, strict=True)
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

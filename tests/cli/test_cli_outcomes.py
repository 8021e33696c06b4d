"""The options that counts, ordered classes and survival add to the command line."""

import io

import numpy as np
import pandas as pd
import pytest

import bayesnp as bnp
from bayesnp import cli
from tests.cases import Case

RUN = "--num-trees 20 --num-chains 2 --num-warmup 20 --num-samples 10 --seed 1 --no-progress-bar"


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("model", "to_fit", "to_predict", "column", "expected"),
    [
        (
            "count-bart",
            "--exposure years --drop died",
            "--exposure years",
            "mean",
            lambda fit, X: fit.predict(X, exposure=X["years"]),
        ),
        (
            "ordinal-bart",
            "--levels low,mid,high --drop years died",
            "",
            "p(high)",
            lambda fit, X: fit.predict_proba(X)[:, 2],
        ),
        (
            "survival-bart",
            "--event died --drop years",
            "--times 10 20",
            "survival(20)",
            lambda fit, X: fit.survival(X, 20)["mean"][:, 0],
        ),
    ],
)
def test_the_commands_give_what_python_gives(
    model, to_fit, to_predict, column, expected, tmp_path, monkeypatch, capsys
):
    def printed(command):
        capsys.readouterr()
        assert cli.main(command.split()) == 0
        return io.StringIO(capsys.readouterr().out)

    monkeypatch.chdir(tmp_path)
    data = Case(model).data()
    table = data["X"].assign(y=data["y"], years=1 + np.arange(120) % 3, died=np.arange(120) % 4 > 0)
    table.to_csv("data.csv", index=False)
    printed(f"fit {model} data.csv --target y --out fit.nc {to_fit} {RUN}")
    output = pd.read_csv(printed(f"predict fit.nc data.csv {to_predict}"))
    np.testing.assert_allclose(output[column], expected(bnp.load("fit.nc"), table), rtol=1e-5)
    assert pd.read_csv(printed("table fit.nc importance"))["column"].tolist() == list(data["X"])

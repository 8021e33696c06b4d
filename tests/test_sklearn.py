import numpy as np
import pytest
from sklearn.model_selection import cross_val_score
from sklearn.utils.estimator_checks import parametrize_with_checks

from bayesnp.sklearn import BARTClassifier, BARTRegressor
from tests.helpers import compilations, mixed_table

QUICK = {"num_trees": 20, "num_chains": 2, "num_warmup": 50, "num_samples": 50, "random_state": 0}
NOT_REPEATS = "a weight divides a row's variance, which is not the same as repeating the row"
CANNOT_APPLY = {
    "check_sample_weight_equivalence_on_dense_data": NOT_REPEATS,
    "check_sample_weight_equivalence_on_sparse_data": NOT_REPEATS,
}


# Each of the checks' many table shapes compiles, which is too slow for every run.
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayesnp.BayesnpWarning")
@parametrize_with_checks(
    [BARTRegressor(**QUICK), BARTClassifier(**QUICK)],
    expected_failed_checks=lambda estimator: CANNOT_APPLY,
)
def test_estimator_checks(estimator, check):
    check(estimator)


def test_folds_of_a_mixed_table_share_one_compilation():
    X, y = mixed_table(123)
    BARTRegressor(**QUICK).fit(X[:90], y[:90])
    with compilations() as compiled:
        scores = cross_val_score(BARTRegressor(**QUICK), X, y, cv=5, error_score="raise")
    assert compiled == []
    assert scores.mean() > 0.8


def test_rows_of_weight_zero_are_left_out(table):
    X, y = table
    kept = np.arange(120) % 4 > 0
    weighted = BARTRegressor(**QUICK).fit(X, y, sample_weight=kept * 1.0)
    np.testing.assert_array_equal(
        weighted.predict(X), BARTRegressor(**QUICK).fit(X[kept], y[kept]).predict(X)
    )


def test_the_classifier_passes_on_its_options():
    X, y = mixed_table(400)
    labels = np.where(y > 2.5, "b", "a")
    classifier = BARTClassifier(**QUICK, options={"link": "logit"}).fit(X, labels)
    assert classifier.result_.estimator.link == "logit"
    assert list(classifier.classes_) == ["a", "b"]
    assert classifier.score(X, labels) > 0.85
    assert classifier.feature_importances_.shape == (5,)

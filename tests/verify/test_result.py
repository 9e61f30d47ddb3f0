from tests.evaluations import synthetic_evaluation


def test_the_printed_summary_gives_power_beside_irradiance():
    evaluation = synthetic_evaluation()
    scores = evaluation.scores.query("metric == 'ncrps' and by == 'all'")
    overall = scores[scores["lead_minutes"].isna()]["value"].iloc[0]
    assert f"{overall:.4g}" in repr(evaluation).partition("Power")[2]

"""AIS, SMC and MCMC beyond the shared contract: their estimates, error bars and warnings."""

import math

import pytest
import torch
from scipy import stats
from support import P_FLOOR, Conjugate, assert_log_z, assert_within, gaussian_target, quietly
from torch.distributions import Normal

import torchtemper as tt
from torchtemper.problems import shapes

SLOW = tt.RandomWalk(0.3, adapt=False)


def lopsided():
    """A quarter of the mass in a wide mode at 2, the rest in a narrow one at -2. Z = 1."""
    modes = Normal(torch.tensor([2.0, -2.0]), torch.tensor([0.3, 0.1]))
    weights = torch.distributions.Categorical(torch.tensor([0.25, 0.75]))
    return tt.Density(
        torch.distributions.MixtureSameFamily(weights, modes).log_prob, Normal(0.0, 2.0)
    )


@pytest.mark.parametrize("sampler", [tt.AIS, tt.SMC])
def test_modes_get_their_weights(sampler):
    result = sampler(lopsided())(2048, seed=0)
    assert_log_z(result, 0.0, most_se=0.06)
    assert_within(result.expectation(lambda x: x < 0), 0.75)


def test_ais_is_unbiased_with_a_kernel_that_barely_mixes():
    problem = Conjugate()
    result = tt.AIS(problem.target, kernel=SLOW, schedule=tt.linear_schedule(4))(100_000, seed=0)
    assert_log_z(result, problem.log_z(), most_se=0.02, slack=0)
    problem.assert_means(result)


def test_weighing_after_the_move_is_caught():
    class Late(tt.AIS):
        def _advance(self, context, state):
            beta = state.plan.betas[state.level + 1]
            ahead = context.path.shift(state.population.particles, beta)[0]
            moved = context.move(ahead, state.plan.table.at(beta), 3).particles
            back = context.path.shift(moved, state.plan.betas[state.level])[0]
            return super()._advance(
                context,
                type(state)(**{**vars(state), "population": state.population.moved_to(back)}),
            )

    problem = Conjugate()
    result = Late(problem.target, kernel=SLOW, schedule=tt.linear_schedule(4))(20_000, seed=0)
    with pytest.raises(AssertionError, match="the truth is"):
        assert_log_z(result, problem.log_z())


def test_ais_reports_the_papers_statistics():
    result = tt.AIS(Conjugate().target)(1024, seed=0)
    w, a = result.weights, result.samples["mean"]
    variance = (w / w.mean()).var(correction=0)
    torch.testing.assert_close(result.ess, 1024 / (1 + variance))
    torch.testing.assert_close(result.details["W"], variance.log1p())
    torch.testing.assert_close(result.history["W"][-1], variance.log1p())
    torch.testing.assert_close(result.log_z_se, w.std() / w.mean() / 32)
    equation_16 = (w * (a - w @ a)).square().sum().sqrt()
    torch.testing.assert_close(result.expectation(lambda x: x["mean"])[1], equation_16)


def test_intermediate_levels():
    problem = Conjugate()
    result = tt.AIS(problem.target, keep=[0.05, 0.4])(1024, seed=0)
    assert list(result.levels) == [0.05, 0.4]
    for beta, level in result.levels.items():
        assert level.beta == beta and "not the posterior" in repr(level)
        assert_log_z(level, problem.log_z(beta))
        problem.assert_means(level, beta)
    with quietly():
        every = tt.AIS(problem.target, kernel=SLOW, schedule=tt.linear_schedule(4), keep=True)(64)
    assert list(every.levels) == [0.25, 0.5, 0.75]


def test_a_continued_chain_counts_as_one_point():
    options = {"kernel": SLOW, "schedule": tt.linear_schedule(8)}
    single = tt.AIS(gaussian_target(), **options)(512, seed=0)
    continued = tt.AIS(gaussian_target(), draws_per_run=30, **options)(512, seed=0)
    assert len(continued) == 30 * 512
    assert continued.log_z == single.log_z and continued.ess == single.ess

    averages = continued.samples.square().reshape(30, 512).mean(0)
    estimate = continued.expectation(lambda x: x[:, 0].square())
    torch.testing.assert_close(
        estimate, tt.WeightedSamples(averages, single.log_weights).expectation()
    )
    assert_within(estimate, 0.5)


def test_starts_are_used_as_given():
    start = torch.randn(256, 1)
    result = tt.AIS(gaussian_target(), kernel=SLOW, schedule=[1])(start=start)
    torch.testing.assert_close(result.weights.float(), (-0.5 * start[:, 0] ** 2).softmax(0))
    with pytest.raises(ValueError, match="must hold draws from the prior"):
        tt.SMC(gaussian_target())(start=torch.zeros(256, 1))
    with pytest.raises(ValueError, match="n is 100 but start holds 256"):
        tt.AIS(gaussian_target())(100, start=start)
    with pytest.raises(ValueError, match="outside the prior's support, the first at row 1"):
        tt.AIS(tt.Posterior(torch.distributions.Gamma(2.0, 1.0), torch.neg))(start=[1.0, -1.0])


@pytest.mark.parametrize("resample", ["never", "adaptive", "always"])
def test_any_resampling_rule_gives_the_same_evidence(resample):
    result = tt.SMC(gaussian_target(), resample=resample, schedule=tt.linear_schedule(5))(
        1024, seed=0
    )
    assert_log_z(result, -1.266, most_se=0.03)
    assert result.history["resampled"].sum() == (5 if resample == "always" else 0)


@pytest.mark.parametrize("resample", ["adaptive", "always"])
def test_smc_errors_from_one_run_match_the_scatter_of_many(resample):
    """The kernel mixes slowly, so errors that ignored the ancestry would be far too small."""
    target = tt.Posterior(Normal(0.0, 1.0), lambda x: -2 * (x - 2.5) ** 2)
    sampler = tt.SMC(
        target, kernel=SLOW, schedule=tt.geometric_schedule(8, 0.03), resample=resample
    )
    log_z, means = [], []
    for seed in range(60):
        with quietly():
            result = sampler(2048, seed=seed)
        log_z.append((result.log_z + 0.5 * math.log(5) + 2.5) / result.log_z_se)
        mean, se = result.expectation()
        means.append((mean - 2.0) / se)
    for scores in (log_z, means):
        total = sum(float(score) ** 2 for score in scores)
        assert P_FLOOR < stats.chi2.cdf(total, 60) < 1 - P_FLOOR


def test_mcmc_errors_allow_for_autocorrelation():
    """Sixty independent coordinates give sixty independent checks of the error bar."""
    sampler = tt.MCMC(gaussian_target(60), kernel=tt.MALA(0.3, adapt=False), warmup=0)
    with quietly():
        result = sampler(64 * 100, seed=0, start=torch.randn(64, 60) / 2**0.5)
    mean, se = result.expectation()
    assert P_FLOOR < stats.chi2.cdf((mean / se).square().sum(), 60) < 1 - P_FLOOR
    assert result.ess < 0.1 * len(result) and result.log_z is None


def test_one_chain_tunes_itself_from_a_distant_start():
    target = tt.Density(
        lambda x: -0.5 * (x / torch.tensor([0.01, 1.0])).square().sum(1),
        Normal(torch.zeros(2), 1.0),
    )
    result = tt.MCMC(target)(500, seed=0, start=[[0.2, 10.0]])
    assert_within(result.expectation(torch.square), [1e-4, 1.0])


def warnings_of(sampler, n=512, **options):
    with pytest.warns(tt.TemperWarning) as raised:
        result = sampler(n, seed=0, **options)
    assert [str(warning.message) for warning in raised] == result.warnings
    assert all(warning in result.summary() for warning in result.warnings)
    return result, " ".join(result.warnings)


def test_too_few_levels_are_reported():
    text = warnings_of(tt.AIS(gaussian_target(60), kernel=SLOW, schedule=[1]))[1]
    assert "effective sample size is only" in text and "heavy-tailed" in text


def test_collapsed_ancestry_is_reported():
    sampler = tt.SMC(
        gaussian_target(80),
        kernel=tt.RandomWalk(0.02, adapt=False),
        schedule=tt.linear_schedule(30),
    )
    assert "ancestry has collapsed" in warnings_of(sampler)[1]


@pytest.mark.parametrize("sampler", [tt.AIS, tt.SMC, tt.MCMC])
@pytest.mark.parametrize(
    "kernel", [tt.RandomWalk(1e3, adapt=False), tt.Block(SLOW, 0)], ids=["long step", "left out"]
)
def test_a_stuck_kernel_is_reported(sampler, kernel):
    assert "kernel is stuck" in warnings_of(sampler(gaussian_target(2), kernel=kernel))[1]


def test_chains_in_separate_modes_are_reported():
    start = torch.tensor([2.0, -2.0]).repeat(8)
    sampler = tt.MCMC(lopsided(), kernel=SLOW)
    assert "chains disagree" in warnings_of(sampler, 1024, start=start)[1]


@pytest.mark.parametrize("sampler", [tt.AIS, tt.SMC])
def test_a_run_cut_short_is_not_passed_off_as_the_posterior(sampler):
    schedule = tt.AdaptiveSchedule(max_levels=2)
    result, text = warnings_of(sampler(gaussian_target(30), schedule=schedule))
    assert result.beta < 1 and result.log_z is None and "not posterior samples" in text


def test_a_run_that_misses_what_its_pilot_found_is_reported():
    def log_likelihood(x):
        return torch.where(x > 1, 20.0, 0.0)

    sampler = tt.AIS(tt.Posterior(Normal(0.0, 1.0), log_likelihood), schedule=[1])
    assert "A pilot run found" in warnings_of(sampler, start=torch.randn(512).clamp(max=1))[1]


@pytest.mark.parametrize(("step_size", "share"), [(0.3, 0.0), (30.0, 1.0)])
def test_mcmc_marks_the_draws_whose_trajectory_diverged(step_size, share):
    kernel = tt.HMC(step_size, 5, adapt=False)
    with quietly():
        result = tt.MCMC(gaussian_target(2), kernel=kernel, warmup=0)(100, start=torch.ones(8, 2))
    assert result.details["diverging"].shape == (100,)
    assert result.details["diverging"].float().mean() == pytest.approx(share, abs=0.1)
    assert any("trajectories diverged" in text for text in result.warnings) == (share > 0)


def test_mcmc_reports_a_curved_ridge_whose_ends_its_chains_seldom_enter():
    with quietly():
        ridge = tt.MCMC(shapes.banana().target)(1024, seed=0)
        skewed = tt.MCMC(shapes.skewed().target)(1024, seed=0)
    assert any("trajectories diverged" in text for text in ridge.warnings)
    assert not any("trajectories diverged" in text for text in skewed.warnings)
